"""How the draws of one time grid serve a shorter one."""

import numpy as np

from quietpath.numerics.arrays import Cube, Vector
from quietpath.problem import Problem

# Of the steps. What a day adds is spread over these, which cuts the gap that it leaves between two daily
# paths by a factor of about eight.
_FOLDED_SHARE = 1 / 16
_LEAST_ROOT = 1e-9  # of a step's length, so that steps of no length still make a unit vector


def folded_steps(shorter: Problem) -> int:
    return max(int(_FOLDED_SHARE * shorter.steps), 1)


def folded(draws: Cube, lengths: Vector, shorter: Problem) -> Cube:
    """Return the draws for a grid that ends with this one but has fewer steps, as after a day has passed.

    Its first few steps take in those that it lacks. Let e be the unit vector along which those few move the
    Brownian motion. Then z' = z + e (Z - e . z), where Z is the whole motion until then, standardised. The
    draws stay independent normals, and the two paths are nearly the same from there on.
    """
    extra, few = len(draws) - shorter.steps, folded_steps(shorter)
    if not extra:
        return draws
    roots = np.sqrt(lengths[: extra + few]) + _LEAST_ROOT
    whole = np.tensordot(roots / np.linalg.norm(roots), draws[: extra + few], 1)
    e, z = roots[extra:] / np.linalg.norm(roots[extra:]), draws[extra:].copy()
    z[:few] += e[:, None, None] * (whole - np.tensordot(e, z[:few], 1))
    return z
