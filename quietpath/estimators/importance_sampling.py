"""The `is` estimator: a given or cached drift, and a watch on the weights."""

from functools import partial
from typing import Any

import numpy as np

from quietpath.artifacts.artifact import Arrays, Artifact
from quietpath.artifacts.session import Artifacts
from quietpath.estimators.estimator import FEW_PAYING_PATHS
from quietpath.estimators.european import EuropeanEstimator
from quietpath.numerics.moments import Tally
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.techniques.importance.cross_entropy import match_means, mixture_of, relative_variance
from quietpath.techniques.importance.drift_change import DriftChange, Mixture, average_drift, constant_drift
from quietpath.techniques.importance.robbins_monro import adapt
from quietpath.techniques.pricer import Build

_MORE_VARIANCE = 1.5  # that a neighbour's drift may leave; tuning costs about as much as that
_DEGENERATE_SHARE, _WORRYING_SHARE = 0.05, 0.005  # effective over actual paths: in a tiny run, and in any


def _tuned(problem: Problem, method: str, control: str, artifacts: Artifacts) -> Mixture:
    def train(home: Problem) -> Arrays:
        if method == "auto":
            return match_means(home, control, artifacts.checkpoint)
        drift = adapt(home, control, artifacts.checkpoint)
        return {
            "drift": np.array([drift]),
            "variance": np.array([relative_variance(home, constant_drift(home, drift), control)]),
        }

    def mixture(artifact: Artifact) -> Mixture:
        arrays = artifact.arrays
        return (
            mixture_of(problem, arrays) if method == "auto" else constant_drift(problem, arrays["drift"][0])
        )

    def accept(artifact: Artifact) -> bool:
        return (
            relative_variance(problem, mixture(artifact), control)
            < _MORE_VARIANCE * artifact.arrays["variance"][0]
        )

    options = {"method": method, "control": control, "factors": problem.layout.size}
    return mixture(artifacts.obtain("drift", problem, options, train, accept))


class ImportanceSampled(EuropeanEstimator):
    def __init__(
        self, problem: Problem, choice: Choice, conditional: Build | None, artifacts: Artifacts
    ) -> None:
        drift, control = choice.reported["drift"], choice.reported["control"]
        tuned = isinstance(drift, str)
        mixture = _tuned(problem, drift, control, artifacts) if tuned else constant_drift(problem, drift)
        self.drift, self.modes = average_drift(problem, mixture) if tuned else drift, len(mixture.shifts)
        super().__init__(problem, choice, partial(DriftChange, mixture=mixture, control=control), conditional)

    def effective_paths(self, tally: Tally) -> float:
        """Kish's effective sample size, of the paths' contributions to the price."""
        weighted = tally["weighted"]
        square = weighted.variance() + weighted.average() ** 2
        return float(weighted.count.sum() * weighted.average() ** 2 / square) if square > 0 else 0.0

    def degenerate(self, tally: Tally) -> bool:
        return self.effective_paths(tally) < min(
            FEW_PAYING_PATHS, _DEGENERATE_SHARE * tally["weighted"].count.sum()
        )

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        found = {
            "drift": self.drift,
            "modes": self.modes,
            "effective_sample_size": self.effective_paths(tally),
        }
        return super().diagnostics(tally) | found

    def warnings(self, tally: Tally) -> list[str]:
        effective, paths = self.effective_paths(tally), tally["weighted"].count.sum()
        if not self.degenerate(tally) and effective >= _WORRYING_SHARE * paths:
            return super().warnings(tally)
        warning = (
            f"The weights are degenerate: the effective sample size is {effective:.3g} of {paths:.0f} paths, "
            "so the price and its error bar may both be far off. Try another drift."
        )
        return [*super().warnings(tally), warning]
