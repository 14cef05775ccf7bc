"""Martingales, and the upper bounds on the price that they give by duality."""
