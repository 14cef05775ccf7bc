"""`drift: auto`: give the draws the mean that they have under the zero-variance measure, payoff x density.

Lee's (2023) mean matching, for the whole drift path and for each of the payoff's modes. While few paths
pay, the best tenth of them stand in for the payoff: the cross-entropy method (Rubinstein 1997).
"""

from collections.abc import Callable

import numpy as np

from quietpath.artifacts.artifact import Arrays
from quietpath.numerics.arrays import Matrix
from quietpath.numerics.estimates import measure, record_independent
from quietpath.numerics.moments import Tally
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.techniques.importance.shifted import Mixture, Shifted

_SHAPES = 4  # a drift path is a cubic in time
_MOST_ROUNDS = 40
_SIZES = {"none": (1.0, 0.0, 0.8), "weighted": (1.0, 0.0, 0.7), "unweighted": (1.0, 0.0, 0.03, 0.3)}


def _time_shapes(problem: Problem) -> Matrix:
    """Orthonormal, [step, shape]; and alike on any grid, so that coefficients carry over."""
    lengths = problem.model.lengths
    middles = (2 * np.cumsum(lengths) - lengths) / lengths.sum() - 1
    shapes, signs = np.linalg.qr(np.sqrt(lengths)[:, None] * np.vander(middles, _SHAPES, increasing=True))
    return np.pad(shapes * np.sign(np.diag(signs)), ((0, 0), (0, _SHAPES - shapes.shape[1])))


def mixture_of(problem: Problem, arrays: Arrays) -> Mixture:
    return Mixture(_time_shapes(problem) @ arrays["coefficients"], arrays["chances"])


def tuning_paths(problem: Problem) -> int:
    return min(4096, 4 * problem.block_paths)


def relative_variance(problem: Problem, mixture: Mixture, control: str) -> float:
    """Of one path, over the price squared; infinite if too few paths carry the weight to tell."""
    sample = Shifted(problem, mixture, control).sample(
        problem.draws(Stream.PILOT, np.arange(tuning_paths(problem)))
    )
    values = sample.rows[0] / max(sample.rows[0].max(), 1e-300)
    if values.sum() ** 2 <= 0.01 * values.size * np.sum(values**2):
        return np.inf
    tally = Tally()
    record_independent(tally, "price", sample.rows / sample.rows[0].max())
    return measure(tally["price"]).error ** 2 * values.size / values.mean() ** 2


def match_means(problem: Problem, control: str, checkpoint: Callable[[], None]) -> Arrays:
    shapes, modes = _time_shapes(problem), problem.product.mode_count(problem.model)
    count = tuning_paths(problem) * min(1 + modes // 8, 4)
    arrays = {
        "coefficients": np.zeros((modes, _SHAPES, problem.factors)),
        "chances": np.full(modes, 1 / modes),
    }
    paying_rounds = 0
    for number in range(_MOST_ROUNDS):
        checkpoint()
        draws = problem.draws(Stream.TUNING, number * count + np.arange(count))
        draws, log_ratio = mixture_of(problem, arrays).apply(draws)
        paths = problem.model.simulate(draws)
        worth = problem.product.payoff(paths)
        if np.mean(worth > 0) >= 0.1:
            paying_rounds += 1
        else:
            moneyness = problem.product.moneyness(paths)
            worth = np.where(moneyness >= np.quantile(moneyness, 0.9), 1.0, 0.0)
        weights = worth * np.exp(np.where(worth > 0, log_ratio - log_ratio[worth > 0].max(), 0))
        weights = weights * (problem.product.modes(paths) == np.arange(modes)[:, None]) / weights.max()
        mass, squares = weights.sum(axis=1) + 1e-150, np.sum(weights**2, axis=1) + 1e-300
        means = np.tensordot(weights / mass[:, None], np.tensordot(shapes.T, draws, 1), (1, 2))
        noise = (squares / mass**2)[:, None, None]  # of each mean: one over the effective sample size
        arrays["coefficients"] = means * np.maximum(1 - 3 * noise / (means**2 + 1e-300), 0)
        arrays["chances"] = 0.9 * mass / mass.sum() + 0.1 / modes
        if paying_rounds == 2:
            break

    # Matching means is not quite minimising variance, least of all beside a control. Try some sizes.
    variances = [
        relative_variance(problem, mixture_of(problem, arrays).scaled(s), control) for s in _SIZES[control]
    ]
    arrays["coefficients"] *= _SIZES[control][int(np.argmin(variances))] if paying_rounds else 0.0
    return arrays | {"variance": np.array([min(variances)])}
