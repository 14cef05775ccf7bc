"""Variance reduction for European-style products: each technique turns draws into per-path estimates."""
