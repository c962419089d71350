"""Finding outliers and other suspects, and tracing them to their files."""
