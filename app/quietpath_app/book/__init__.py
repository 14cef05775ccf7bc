"""`quietpath price`: a JSON request or a CSV book in, a table out."""
