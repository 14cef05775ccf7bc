"""Market data as numbers: day counts, curves, surfaces and dividends. Nothing here imports numba."""
