"""Writing the result with its report, and clearing the working files away."""
