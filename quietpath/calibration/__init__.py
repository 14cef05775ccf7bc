"""Fitting a model to the quotes of a surface, for POST /calibrate."""
