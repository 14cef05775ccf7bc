"""A portfolio: groups of positions on shared paths, run as independent batches, and their total."""
