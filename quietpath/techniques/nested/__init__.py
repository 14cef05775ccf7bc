"""Nested conditional Monte Carlo: Dickmann and Schweizer (2014)."""
