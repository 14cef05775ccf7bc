"""Making rare outcomes common, so that a sample's scatter tells the truth about its error.

An interval fails when much of the variance lies in outcomes that the sample never saw. Three changes of
measure guard against that, under any technique. Each path then counts with its likelihood ratio w, and w - 1
is a further control.

    wider tails    the Brownian motion's end z becomes s z         w = s exp(-(s^2 - 1) z^2 / 2)
    more jumps     see `JumpModel.with_more_jumps`
    earlier jumps  see `JumpModel.with_earlier_jumps`

The first brings an outcome k deviations out to k / s. Its weight also falls faster than any payoff grows,
which makes the means of Sobol scrambles close to normal, where otherwise their outermost points skew them.

The last is for a continuous watch. A spot that is e deviations from a barrier survives until time t with a
probability of about e / sqrt(t), so the few paths that jump clear at once carry much of the variance.
"""

from collections.abc import Callable

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector, broadcast
from quietpath.numerics.functions import TINY, exp
from quietpath.numerics.jit import kernel
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem

# At this s a sample of 4,096 paths reaches 5.5 deviations. Each scaled motion adds a third to the variance
# of whatever does not depend on it, so only those that matter most are scaled.
TAIL_SCALE = 1.75
WITHIN_REACH = 1.2  # deviations, beyond which one path in nine ends
_MOST_TAIL_SCALE = 5.0  # which reaches the spline's last knot
_MOST_SCALED_SPOTS = 2
_PILOT_PATHS, _PILOT_TAIL_SCALE = 512, 2.5  # of which a dozen end beyond five deviations, on each side
_EXTRA_JUMPS = 0.5  # expected, by maturity. The weights' mean square is then at most e^0.5
_RARE_JUMPS = 0.05  # expected by maturity; with fewer, 4,096 paths see only a couple of hundred
_FEW_JUMPS = 1.0  # with fewer, jumps still skew what is left once the variance has been scaled


def tail_scale_to_reach(standardised_moneyness: float) -> float:
    """Return the variance scaling's factor s for an error that lies so many standard deviations out.

    It is for an estimate whose whole error lies there, as that of a far option's spline does.
    """
    return min(max(standardised_moneyness / WITHIN_REACH, TAIL_SCALE), _MOST_TAIL_SCALE)


def measured_moneyness(problem: Problem, estimate: Callable[[Cube], Vector]) -> float:
    """Return how many standard deviations out an estimate's dispersion lies, on pilot paths with wide tails.

    That is the root mean square of a motion's end, with each path weighted by its estimate's distance from
    the median. It is 1 if that distance is the same everywhere, and 1.4 for an estimate that is linear.
    """
    rows, lengths = rows_to_scale(problem), problem.model.lengths
    draws = problem.draws(Stream.PILOT, np.arange(min(_PILOT_PATHS, problem.block_paths)), seed=0)
    weights = scale_variance_of_ends(draws, rows, lengths, _PILOT_TAIL_SCALE)
    values = estimate(draws)
    usual = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    shares = weights * np.abs(values - usual)
    ends = np.sqrt(lengths / lengths.sum()) @ draws[:, rows].swapaxes(0, 1)
    return float(np.sqrt(np.max(ends**2 @ shares) / (shares.sum() + TINY)))


def rows_to_scale(problem: Problem) -> list[int]:
    """Return the rows of the draws that variance scaling acts on: the first spots' and any variance's."""
    rows = list(range(min(problem.layout.spots, _MOST_SCALED_SPOTS)))
    has_variance = problem.case.has(ModelTrait.STOCHASTIC_VARIANCE)
    return [*rows, problem.layout.row("variance")] if has_variance else rows


@kernel
def _scale_variance(ends: Matrix, stretches: Matrix, shifts: Vector, weights: Vector) -> None:
    weights[:] = 1.0
    for motion in range(len(ends)):
        end, stretch = ends[motion], stretches[motion]
        for p in range(end.size):
            moved = stretch[p] * end[p] + shifts[p]
            weights[p] *= stretch[p] * exp((end[p] * end[p] - moved * moved) / 2)
            end[p] = moved


def scale_variance(ends: Matrix, stretch: Array | float, shift: Array | float = 0.0) -> Vector:
    """Move independent normals [motion, path] to stretch x z + shift in place. Return likelihood ratios."""
    weights = np.empty(ends.shape[1])
    _scale_variance(ends, broadcast(stretch, *ends.shape), broadcast(shift, weights.size), weights)
    return weights


def scale_variance_of_ends(
    draws: Cube, rows: list[int], lengths: Vector, stretch: float = TAIL_SCALE
) -> Vector:
    """Scale the ends of the Brownian motions in `rows` by `stretch`, in place. Return the likelihood ratios.

    The Brownian bridges between the ends are left as they are.
    """
    direction = np.sqrt(lengths / lengths.sum())
    ends = np.array([direction @ draws[:, row] for row in rows])
    for row, end in zip(rows, ends, strict=True):
        draws[:, row] += np.outer(direction, (stretch - 1) * end)
    return scale_variance(ends, stretch)


def has_rare_jumps(problem: Problem, scales_variance: bool) -> bool:
    """Return whether a sample would see too few jumps, unless it is given more."""
    return (
        0 < problem.model.expected_jumps < (_FEW_JUMPS if scales_variance else _RARE_JUMPS)
        and not problem.deterministic
    )


def add_jumps(problem: Problem, draws: Cube) -> Vector:
    """Make jumps more frequent in `draws`, in place, and return the likelihood ratios."""
    model = problem.model
    return model.with_more_jumps(draws, 1 + _EXTRA_JUMPS / model.expected_jumps)


def has_timed_jumps(problem: Problem, scales_variance: bool) -> bool:
    """Return whether it matters when a jump comes, to a sampler that uses variance scaling."""
    may_jump = problem.model.expected_jumps > 0 and not problem.deterministic
    return scales_variance and problem.case.continuous and may_jump
