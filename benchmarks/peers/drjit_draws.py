"""Pseudo-random draws for Dr.Jit's kernels."""

import drjit as dr
from drjit.llvm import PCG32, Float64, UInt64


def generator(paths, first):
    """Return a generator for each path, seeded by a SplitMix64 hash, since near seeds are correlated."""
    bits = (dr.arange(UInt64, paths) + dr.opaque(UInt64, first)) * UInt64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * UInt64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * UInt64(0x94D049BB133111EB)
    return PCG32(1, initstate=bits ^ (bits >> 31))


def normals(random, precision):
    return Float64(random.next_float_normal(precision))
