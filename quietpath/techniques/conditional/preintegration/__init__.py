"""A script, integrated in closed form over one direction of its whole path."""
