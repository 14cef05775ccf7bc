"""Runs a request: resolve, train or reuse, simulate slices, merge, report."""
