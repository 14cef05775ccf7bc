"""Conditional Monte Carlo: E[Y] = E[E[Y | X]], with the inner mean in closed form. Lee (2023)."""
