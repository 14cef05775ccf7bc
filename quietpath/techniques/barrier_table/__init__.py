"""The martingale control of barriers on one spot, from tables of their value."""
