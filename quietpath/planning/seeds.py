"""Seeds for the parts of a job that need draws of their own."""

import hashlib


def derived_seed(seed: int, *labels: object) -> int:
    """Return a seed whose draws are independent of this seed's own, and of those with other labels."""
    digest = hashlib.sha256(repr((seed, *labels)).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1
