"""The parts of the local-volatility model: the fit to quotes, one spot's steps, and its vanillas."""
