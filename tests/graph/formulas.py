"""Random formulas that use every operation, written once for symbolic values and for NumPy's arrays."""

import random
from types import SimpleNamespace

import numpy as np
from scipy import special

from quietpath.graph import values

SYMBOLIC = values
NUMPY = SimpleNamespace(
    exp=np.exp,
    log=np.log,
    sqrt=np.sqrt,
    floor=np.floor,
    maximum=np.maximum,
    minimum=np.minimum,
    where=np.where,
    normal_cdf=special.ndtr,
    normal_quantile=special.ndtri,
    seldom=lambda truth: truth,
)

# Each keeps numbers of order one so, and stays within its domain.
OPERATIONS = [
    lambda m, a, b, c: (a + b) / 2,
    lambda m, a, b, c: 0.3 - a + 0.2 * c,
    lambda m, a, b, c: a * b / (1 + a * a),
    lambda m, a, b, c: (0.5 + abs(a)) ** (b / (2 + b * b)),
    lambda m, a, b, c: m.exp(-(a**2)),
    lambda m, a, b, c: m.log(0.1 + a * a),
    lambda m, a, b, c: m.sqrt(0.1 + a * a),
    lambda m, a, b, c: m.maximum(a, 0.7 * b + 0.01),
    lambda m, a, b, c: m.minimum(a, 0.1 - c),
    lambda m, a, b, c: m.normal_cdf(a),
    lambda m, a, b, c: m.normal_quantile(0.9 / (1.01 + a * a)),
    lambda m, a, b, c: b + m.floor(a + 0.123) / 8,
    lambda m, a, b, c: m.where(a < 0.9 * b + 0.01, b, c),
    lambda m, a, b, c: m.where((a >= 0.11) & (b <= 0.53), c, 0.5),
    lambda m, a, b, c: m.where(m.seldom(a > 0.93), m.log(1 + m.exp(b)) * c, b),
    lambda m, a, b, c: m.where(m.seldom(a > 0.61), m.where(m.seldom(b < 0.13), m.exp(-c * c), a * c), c),
]


def formula(seed, maths, *inputs, size=14):
    """Return two results, which between them depend on every operation that was drawn."""
    rng, made = random.Random(seed), list(inputs)
    for _ in range(size):
        made.append(rng.choice(OPERATIONS)(maths, *rng.choices(made, k=3)))
    return sum(made[::2]) / size, made[-1] + sum(made[1::2]) / size
