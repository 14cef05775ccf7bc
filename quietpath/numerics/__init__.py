"""Random numbers, vector maths, moments, least squares and closed forms."""
