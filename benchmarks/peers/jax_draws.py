"""Draws for JAX's kernels. JAX's own normals call a scalar logarithm, and take several times as long."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.peers.jax_common import BLOCK


def vector_log(x):
    """With x = 2^e m and s = (m - 1) / (m + 1), log x = e log 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...)."""
    mantissa_bits = 52
    terms = 7  # s is at most 0.172, so the rest is below the error of `inverse_normal`
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> mantissa_bits
    mantissa = lax.bitcast_convert_type(bits - (exponent << mantissa_bits), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = horner([2 / (2 * term + 1) for term in reversed(range(terms))], s * s)
    return exponent.astype(jnp.int32) * math.log(2) + s * series


def horner(coefficients, x):
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


# Acklam's rational functions, which are good to 1e-9. QuantLib uses them too.
TAIL_PROBABILITY = 0.02425
CENTRE_ABOVE = (-39.69683028665376, 220.9460984245205, -275.9285104469687,
                138.3577518672690, -30.66479806614716, 2.506628277459239)  # fmt: skip
CENTRE_BELOW = (-54.47609879822406, 161.5858368580409, -155.6989798598866,
                66.80131188771972, -13.28068155288572, 1.0)  # fmt: skip
TAIL_ABOVE = (-0.007784894002430293, -0.3223964580411365, -2.400758277161838,
              -2.549732539343734, 4.374664141464968, 2.938163982698783)  # fmt: skip
TAIL_BELOW = (0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0)


def inverse_normal(uniform):
    centred = uniform - 0.5
    tail_probability = jnp.minimum(uniform, 1 - uniform)
    depth = jnp.sqrt(-2 * vector_log(tail_probability))
    in_tail = tail_probability < TAIL_PROBABILITY
    tail_above = jnp.where(centred < 0, 1, -1) * horner(TAIL_ABOVE, depth)
    above = jnp.where(in_tail, tail_above, centred * horner(CENTRE_ABOVE, centred**2))
    below = jnp.where(in_tail, horner(TAIL_BELOW, depth), horner(CENTRE_BELOW, centred**2))
    return above / below


def splitmix_uniforms(stream):
    """A block of SplitMix64 (Steele, Lea and Flood 2014), which is a hash of a counter."""
    counters = jnp.uint64(stream) * np.uint64(BLOCK) + jnp.arange(BLOCK, dtype=jnp.uint64)
    bits = counters * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> 31)
    # 52 of them become the mantissa of a number above 1. Its last bit is set, so that it is never 1 itself.
    above_one = (bits >> 12) | np.float64(1).view(np.uint64) | np.uint64(1)
    return lax.bitcast_convert_type(above_one, jnp.float64) - 1


def splitmix_normals(stream):
    return inverse_normal(splitmix_uniforms(stream))


def stock_normals(stream):
    """Threefry is the quickest of JAX's own generators on a CPU."""
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), stream), (BLOCK,))


GENERATORS = {"SplitMix64 normals by hand": splitmix_normals, "jax.random.normal": stock_normals}
