"""Reading the input into a `Survey`, and making its points ready for the later stages."""
