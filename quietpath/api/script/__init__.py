"""The payoff language: from text to checked programs, with no numba and nothing executed."""
