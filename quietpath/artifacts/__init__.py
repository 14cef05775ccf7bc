"""Trained, immutable artifacts, and how a request finds one to reuse."""
