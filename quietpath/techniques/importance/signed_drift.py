"""A drift for a payoff of either sign, of which nothing is known but its values.

    the estimate is  c + L (Y - c),    where c is the median of Y

So a note that mostly pays par is sampled where it does not. The best measure is |Y - c| x the density, and
the drift matches its mean (cross_entropy.py), on a sample whose tails have been stretched until it has seen
rare payments. A contract may pay for a move either way, so rises and falls are also tried as two modes. Some
paths always keep their own drift, which bounds every weight (Hesterberg 1995).
"""

from collections.abc import Callable

import numpy as np

from quietpath.artifacts.artifact import Arrays
from quietpath.models.adjoint import Gradient
from quietpath.numerics.arrays import Cube
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.techniques.importance.cross_entropy import mixture_of, tuning_paths, weighted_means
from quietpath.techniques.importance.drift_change import Mixture, Shifted
from quietpath.techniques.pricer import ESTIMATE, Build, Pricer, Sample, Seeds
from quietpath.techniques.rare_outcomes import rows_to_scale, scale_variance_of_ends

_STRETCHES = 1.5, 2.5, 4.0  # tried in turn, until enough paths are worth something
_ENOUGH = 0.05  # the share of the paths that must be
_UNSHIFTED = 0.1  # the share of the paths
_SIZES = 1.0, 0.6  # of the matched drift


def centre_of(problem: Problem) -> float:
    draws = problem.draws(Stream.PILOT, np.arange(min(tuning_paths(problem), problem.block_paths)))
    return float(np.median(problem.product.payoff(problem.model.simulate(draws))))


class SignedDrift(Shifted):
    def __init__(self, problem: Problem, mixture: Mixture, centre: float, inner: Build = Pricer) -> None:
        super().__init__(mixture, inner(problem))
        self.centre = centre

    def sample(self, draws: Cube) -> Sample:
        shifted_draws, ratio = self.as_sampled(draws)
        shifted = self.inner.sample(shifted_draws)
        [payoff] = shifted.rows
        excess = ratio * (payoff - self.centre)
        square = self.centre**2 + excess * (payoff + self.centre)

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            assert shifted.pull_back
            shifted.pull_back({ESTIMATE: ratio * seeds[ESTIMATE]}, gradient)

        return Sample((self.centre + excess)[None], square, weighted=np.abs(excess), pull_back=pull_back)


def signed_variance(problem: Problem, mixture: Mixture) -> float:
    """Return the variance of one path over the square of E|Y - c|, or infinity if no pilot path tells."""
    draws = problem.draws(Stream.PILOT, np.arange(tuning_paths(problem)))
    sample = SignedDrift(problem, mixture, centre_of(problem)).sample(draws)
    assert sample.weighted is not None
    return float(np.var(sample.rows[0] / size)) if (size := sample.weighted.mean()) else np.inf


def match_signed_means(problem: Problem, checkpoint: Callable[[], None]) -> Arrays:
    centre, count, model = centre_of(problem), tuning_paths(problem), problem.model
    for stretch in _STRETCHES:
        checkpoint()
        draws = problem.draws(Stream.TUNING, np.arange(count))
        weights = scale_variance_of_ends(draws, rows_to_scale(problem), model.lengths, stretch)
        paths = model.simulate(draws)
        worth = np.abs(problem.product.payoff(paths) - centre)
        if np.mean(worth > 0) >= _ENOUGH:
            break
    rose = np.mean(paths.log_spot[-1] - paths.log_spot[0], axis=0) > 0
    one_mode, two_modes = np.ones((1, count), bool), np.array([rose, ~rose])
    log_weights = np.log(np.maximum(weights, 1e-300))
    matched = [
        weighted_means(problem, modes, draws, worth + 1e-100, log_weights) for modes in (one_mode, two_modes)
    ]
    candidates = [matched[0] | {"coefficients": 0 * matched[0]["coefficients"]}]
    candidates += [_defended(each, size) for each in matched for size in _SIZES if worth.any()]

    def mean_square(arrays: Arrays) -> float:
        """Return E[L (Y - c)^2] under the model. The one variance-scaled sample serves every candidate."""
        return float(np.mean(weights * worth**2 * np.exp(mixture_of(problem, arrays).log_ratio(draws))))

    best = min(candidates, key=mean_square)
    return best | {"variance": np.array([signed_variance(problem, mixture_of(problem, best))])}


def _defended(arrays: Arrays, size: float) -> Arrays:
    coefficients = size * arrays["coefficients"]
    return {
        "coefficients": np.concatenate([coefficients, 0 * coefficients[:1]]),
        "chances": np.append((1 - _UNSHIFTED) * arrays["chances"], _UNSHIFTED),
    }
