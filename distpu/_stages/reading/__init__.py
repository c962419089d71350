"""Reading the input into a `Survey`, and making its points ready: strays, faces, drawn lines, uncertainties."""
