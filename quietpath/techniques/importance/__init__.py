"""Importance sampling for European-style products, by a change of drift."""
