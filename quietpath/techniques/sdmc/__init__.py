"""Structured Database Monte Carlo: Zhao, Borogovac and Vakili (2007)."""
