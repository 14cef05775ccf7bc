"""Requests and results. Nothing here imports numba, so the API process stays light."""
