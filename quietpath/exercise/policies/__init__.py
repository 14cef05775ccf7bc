"""Policies decide when to exercise, by comparing the exercise value with an estimate of holding on."""
