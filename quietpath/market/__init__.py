"""Market data as numbers: day counts, curves and dividends. Nothing here imports numba."""
