"""Pathwise derivatives under Black-Scholes, where a log spot is linear in its shocks:

d log S[n] = d log S[0] + the sum over k < n of (d mean[k] + d deviation[k] x shock[k])
"""

from dataclasses import dataclass

import numpy as np

from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel


@dataclass(frozen=True)
class Tangents:
    """How a Black-Scholes model's arrays move with each of some parameters."""

    log_spot: Matrix  # [parameter, asset]
    mean: Cube  # [parameter, step, asset]
    deviation: Cube
    interest: Vector  # [parameter], summed over the steps

    def chain(self, nodes: Indices, slopes: Cube, shocks: Cube) -> Cube:
        """The derivatives [parameter, asset, path] of something with these slopes in the log spots at
        the increasing `nodes`, [node, asset, path]."""
        out = np.zeros((len(self.mean), *slopes.shape[1:]))
        _chain(nodes, slopes, shocks, self.log_spot, self.mean, self.deviation, out)
        return out

    def of_sum(self, weights: Matrix, paths: GaussianPaths) -> Cube:
        """The same for the weighted sum of the spots after each step, without storing a path."""
        out, law = np.zeros((len(self.mean), *paths.start.shape)), paths.law
        _sum_on_the_way(
            paths.start,
            paths.shocks,
            law.mean,
            law.deviation,
            weights,
            self.log_spot,
            self.mean,
            self.deviation,
            out,
        )
        return out


@kernel
def _sum_on_the_way(
    start: Matrix,
    shocks: Cube,
    mean: Cube,
    deviation: Cube,
    weights: Matrix,
    d_start: Matrix,
    d_mean: Cube,
    d_deviation: Cube,
    out: Cube,
) -> None:
    term = np.empty(start.shape[1])
    for asset in range(len(start)):
        log_spot = start[asset].copy()
        fixed = d_start[:, asset].copy()  # by parameter: the part of d log S that all paths share
        random = np.zeros((len(out), term.size))  # and the rest
        has_random = np.zeros(len(out), np.bool_)
        for step in range(len(mean)):
            shock, weight = shocks[step, asset], weights[step, asset]
            drift, width = mean[step, asset, 0], deviation[step, asset, 0]
            for p in range(term.size):
                log_spot[p] += drift + width * shock[p]
                term[p] = weight * exp(log_spot[p])
            for parameter in range(len(out)):
                fixed[parameter] += d_mean[parameter, step, asset]
                common, d_width = fixed[parameter], d_deviation[parameter, step, asset]
                total, own = out[parameter, asset], random[parameter]
                has_random[parameter] |= d_width != 0.0
                if has_random[parameter]:
                    for p in range(term.size):
                        own[p] += d_width * shock[p]
                        total[p] += term[p] * (common + own[p])
                else:
                    for p in range(term.size):
                        total[p] += term[p] * common


@kernel
def _chain(
    nodes: Indices, slopes: Cube, shocks: Cube, start: Matrix, mean: Cube, deviation: Cube, out: Cube
) -> None:
    """Backwards in time: a step moves every later node, so it is weighed by the sum of their slopes."""
    later = np.empty(slopes.shape[2])
    for asset in range(slopes.shape[1]):
        later[:] = 0.0
        i = nodes.size - 1
        for node in range(nodes[-1] if nodes.size else 0, -1, -1):
            while i >= 0 and nodes[i] == node:
                slope = slopes[i, asset]
                for p in range(later.size):
                    later[p] += slope[p]
                i -= 1
            for parameter in range(len(out)):
                total = out[parameter, asset]
                drift = mean[parameter, node - 1, asset] if node else start[parameter, asset]
                width = deviation[parameter, node - 1, asset] if node else 0.0
                if width != 0.0:
                    shock = shocks[node - 1, asset]
                    for p in range(later.size):
                        total[p] += later[p] * (drift + width * shock[p])
                elif drift != 0.0:
                    for p in range(later.size):
                        total[p] += later[p] * drift
