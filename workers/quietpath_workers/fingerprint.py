"""The fingerprint of the estimator, which tells whether two workers' accumulators may be merged.

It is a digest of all the code that makes a run, so no list or version number has to be kept up. It errs on
the safe side: an edit that changes no number still makes a half-run job draw its paths again.
"""

import hashlib
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import quietpath

# A release of one of these may change a number by more than its rounding: through the exchanges' calendars,
# the stream that scrambles Sobol points, or their direction numbers.
_DEPENDENCIES = ("holidays", "numpy", "scipy")


def fingerprint_of(packages: Iterable[Path]) -> str:
    """Return a digest of the packages' source, which is the same wherever they are installed."""
    digest = hashlib.sha256(repr([version(name) for name in _DEPENDENCIES]).encode())
    for package in packages:
        for file in sorted(filter(Path.is_file, package.rglob("*.py"))):
            digest.update(file.relative_to(package).as_posix().encode())
            digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()[:16]


# It is taken on import, since an upgrade may replace the files while this process still runs the old code.
FINGERPRINT = fingerprint_of([Path(quietpath.__file__).parent, Path(__file__).parent])
