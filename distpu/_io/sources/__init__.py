"""Several sources that are to be joined: what the user says of each, and opening them as one input."""
