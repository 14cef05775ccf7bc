"""`drift: auto`: give the draws the mean that they have under the zero-variance measure, payoff x density.

    m = E[Y z] / E[Y],    estimated under the last round's shift, and shrunk where it is mostly noise

Lee's (2023) mean matching, for the whole drift path and for each of the payoff's modes. While few paths
pay, the best tenth of them stand in for the payoff: the cross-entropy method (Rubinstein 1997).
"""

from collections.abc import Callable

import numpy as np

from quietpath.artifacts.artifact import Arrays
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.estimates import measure, record_independent
from quietpath.numerics.moments import Accumulator
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.techniques.importance.drift_change import DriftChange, Mixture
from quietpath.techniques.rare_outcomes import add_jumps, has_rare_jumps

_SHAPES = 4  # a drift path is a cubic in time
_MOST_ROUNDS = 40  # each gains a deviation or so
_ELITE = 0.1  # the share of paths that must pay before the payoff itself is matched
_PAYING_ROUNDS = 2  # the second corrects for the first's stand-in
_NOISE_MULTIPLE = 3  # a coefficient whose square is within this many variances of zero is dropped
_DEFENSIVE_SHARE = 0.1  # spread evenly over the modes, which bounds the weight of one that was underrated
_LEAST_EFFECTIVE_SHARE = 0.01  # effective over actual paths; with less, a pilot cannot tell its variance
_TUNING_PATHS, _TUNING_BLOCKS = 4096, 4
_MODES_PER_SAMPLE, _MOST_SAMPLES = 8, 4
# Matching means is not quite minimising variance, least of all beside a control; so try these multiples.
_SIZES = {"none": (1.0, 0.0, 0.8), "weighted": (1.0, 0.0, 0.7), "unweighted": (1.0, 0.0, 0.03, 0.3)}


def _time_shapes(problem: Problem) -> Matrix:
    """Return orthonormal polynomials in time, [step, shape].

    They are alike on any grid, so that coefficients carry over.
    """
    lengths = problem.model.lengths
    middles = (2 * np.cumsum(lengths) - lengths) / lengths.sum() - 1  # from -1 to 1
    powers = np.sqrt(lengths)[:, None] * np.vander(middles, _SHAPES, increasing=True)
    shapes, triangle = np.linalg.qr(powers)
    shapes = shapes * np.sign(np.diag(triangle))
    return np.pad(shapes, ((0, 0), (0, _SHAPES - shapes.shape[1])))  # few steps span fewer shapes


def mixture_of(problem: Problem, arrays: Arrays) -> Mixture:
    return Mixture(_time_shapes(problem) @ arrays["coefficients"], arrays["chances"])


def tuning_paths(problem: Problem) -> int:
    return min(_TUNING_PATHS, _TUNING_BLOCKS * problem.block_paths)


def _with_jumps(problem: Problem, draws: Cube) -> Vector | float:
    """Make rare jumps common in `draws`, in place, as the sampler will. Return the likelihood ratios."""
    return add_jumps(problem, draws) if has_rare_jumps(problem, scales_variance=True) else 1.0


def relative_variance(problem: Problem, mixture: Mixture, control: str) -> float:
    """Return the variance of one path over the price squared, from a pilot run.

    It is infinite if the effective sample size is too low to tell.
    """
    draws = problem.draws(Stream.PILOT, np.arange(tuning_paths(problem)))
    weights = _with_jumps(problem, draws)
    rows = weights * DriftChange(problem, mixture, control).sample(draws).rows
    rows = rows / max(rows[0].max(), 1e-300)
    values = rows[0]
    if values.sum() ** 2 <= _LEAST_EFFECTIVE_SHARE * values.size * np.sum(values**2):
        return np.inf
    accumulator = Accumulator()
    record_independent(accumulator, "price", rows)
    return measure(accumulator["price"]).error ** 2 * values.size / values.mean() ** 2


def match_means(problem: Problem, control: str, checkpoint: Callable[[], None]) -> Arrays:
    option, modes = problem.option, problem.option.mode_count(problem.model)
    count = tuning_paths(problem) * min(1 + modes // _MODES_PER_SAMPLE, _MOST_SAMPLES)
    arrays = {
        "coefficients": np.zeros((modes, _SHAPES, problem.layout.size)),
        "chances": np.full(modes, 1 / modes),
    }
    paying_rounds = 0
    for number in range(_MOST_ROUNDS):
        checkpoint()
        draws = problem.draws(Stream.TUNING, number * count + np.arange(count))
        log_weights = np.log(_with_jumps(problem, draws))
        draws, log_ratio = mixture_of(problem, arrays).apply(draws)
        paths = problem.model.simulate(draws)
        worth = option.payoff(paths)
        if np.mean(worth > 0) >= _ELITE:
            paying_rounds += 1
        else:
            moneyness = option.moneyness(paths)
            worth = np.where(moneyness >= np.quantile(moneyness, 1 - _ELITE), 1.0, 0.0)
        in_mode = option.modes(problem.model, paths) == np.arange(modes)[:, None]
        arrays = weighted_means(problem, in_mode, draws, worth, log_ratio + log_weights)
        if paying_rounds == _PAYING_ROUNDS:
            break

    matched, sizes = mixture_of(problem, arrays), _SIZES[control]
    variances = [relative_variance(problem, matched.scaled(size), control) for size in sizes]
    arrays["coefficients"] *= sizes[int(np.argmin(variances))] if paying_rounds else 0.0
    return arrays | {"variance": np.array([min(variances)])}


def weighted_means(problem: Problem, in_mode: Array, draws: Cube, worth: Vector, log_ratio: Vector) -> Arrays:
    """Return each mode's drift coefficients and probability, from the draws' weighted means.

    Each path is weighted by its `worth` times its likelihood ratio. `in_mode` is [mode, path].
    """
    modes, counts = len(in_mode), worth > 0
    weights = worth * np.exp(np.where(counts, log_ratio - log_ratio[counts].max(), 0))
    weights = weights * in_mode / weights.max()  # [mode, path]
    mass, squares = weights.sum(axis=1) + 1e-150, np.sum(weights**2, axis=1) + 1e-300

    along_shapes = np.tensordot(_time_shapes(problem).T, draws, 1)  # [shape, row, path]
    means = np.tensordot(weights / mass[:, None], along_shapes, (1, 2))
    noise = squares / mass**2  # the variance of each mean: one over the effective sample size
    shrinkage = np.maximum(1 - _NOISE_MULTIPLE * noise[:, None, None] / (means**2 + 1e-300), 0)
    if has_rare_jumps(problem, scales_variance=True):
        shrinkage[:, :, problem.layout.row("count")] = 0
    probabilities = (1 - _DEFENSIVE_SHARE) * mass / mass.sum() + _DEFENSIVE_SHARE / modes
    return {"coefficients": means * shrinkage, "chances": probabilities}
