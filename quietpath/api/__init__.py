"""The contract with clients: requests, results and errors. Nothing here imports numba."""
