"""Techniques turn paths into per-path estimates."""
