"""When a neighbour's fit may stand in: a short pilot must find it about as good here as at home."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from quietpath.artifacts.artifact import Arrays, Artifact
from quietpath.artifacts.session import Artifacts
from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.hinges import Hinges
from quietpath.exercise.policy import Policy
from quietpath.exercise.regression import Regression
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.tilting import Tilt
from quietpath.numerics.arrays import Vector
from quietpath.numerics.philox import Stream, normals
from quietpath.problem import Problem

Fit = TypeVar("Fit", Hinges, Regression, Tilt)


@dataclass(frozen=True)
class Fitting(Generic[Fit]):
    kind: str
    options: dict[str, Any]
    train: Callable[[Bermudan], Arrays]
    build: Callable[[Bermudan, Arrays, bool], Fit]  # told whether the arrays are borrowed
    pilot_paths: int
    policy: Policy | None = None  # for a fit that is not a policy itself

    def pilot(self, fit: Fit) -> Vector:
        """Price, duality gap, variance and the payoff's mean square; on the same paths for every request."""
        problem, count = fit.bermudan.problem, self.pilot_paths
        if isinstance(fit, Tilt):
            assert self.policy
            strategy = Strategy(fit.bermudan, self.policy, tilt=fit)
        else:
            strategy = Strategy(fit.bermudan, fit, fit)
        draws = normals(0, Stream.PILOT, np.arange(count), problem.steps * problem.factors)
        outcome = strategy.play(draws.reshape(problem.steps, problem.factors, count), -count)
        estimate = outcome.estimate
        return np.array(
            [estimate.mean(), np.mean(outcome.dual - estimate), estimate.var(), outcome.square.mean()]
        )


def borrowable(bermudan: Bermudan, artifacts: Artifacts, fitting: Fitting[Fit]) -> Fit:
    built: dict[str, Fit] = {}

    def train(problem: Problem) -> Arrays:
        home = bermudan.on(problem)
        arrays = fitting.train(home)
        return arrays | {
            "pilot": fitting.pilot(fitting.build(home, arrays, False)),
            "dates": np.array([home.last]),
        }

    def accept(artifact: Artifact) -> bool:
        if artifact.arrays["dates"][0] < bermudan.last:
            return False
        built[artifact.key] = fit = fitting.build(bermudan, artifact.arrays, True)
        price, gap, variance, square = fitting.pilot(fit)
        _, home_gap, home_variance, home_square = artifact.arrays["pilot"]
        growth, tolerance = (square + 1e-30) / (home_square + 1e-30), bermudan.problem.tolerance(price)
        # Whatever a worse policy takes off the price shows up in the gap. A tilt takes nothing off.
        lowers_price = fitting.policy is None and gap > 1.25 * home_gap * growth**0.5 + tolerance / 2
        return not lowers_price and variance <= 2 * home_variance * growth + 256 * tolerance**2

    options = fitting.options | {"coarse": bermudan.coarse}
    artifact = artifacts.obtain(fitting.kind, bermudan.problem, options, train, accept)
    return built.get(artifact.key) or fitting.build(
        bermudan, artifact.arrays, artifacts.is_borrowed(artifact)
    )
