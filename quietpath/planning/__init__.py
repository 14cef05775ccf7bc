"""What can be decided about a request before any path is drawn. Nothing here imports numba."""
