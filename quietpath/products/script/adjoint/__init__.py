"""A script's adjoint, from its own graph: rewritten so that it never jumps, and then differentiated."""
