"""When a neighbour's fit may stand in: a pilot must find it about as good here as in its own market."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from quietpath.artifacts.artifact import Arrays, Artifact
from quietpath.artifacts.session import Artifacts
from quietpath.exercise.importance_sampling import Tilt
from quietpath.exercise.policies.longstaff_schwartz import Regression
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.policies.spline_induction import SplineValueFunction
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Vector
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem

Fit = TypeVar("Fit", SplineValueFunction, Regression, Tilt)

# What a neighbour's fit may cost, against the same fit in the base market, once payoffs are scaled to match.
_WIDER_GAP = 1.25  # about the noise of a pilot's gap
_MORE_VARIANCE = 2  # training costs more than doubling the paths does
_FREE_PATHS = 256  # a variance that needs fewer is as good as none


@dataclass(frozen=True)
class Fitting(Generic[Fit]):
    kind: str
    options: dict[str, Any]
    train: Callable[[Any], Arrays]  # of a stopping problem, of the kind that the fit needs
    build: Callable[[Any, Arrays, bool], Fit]  # told whether the arrays are borrowed
    pilot_paths: int
    policy: Policy | None = None  # for a fit that is not a policy itself

    def pilot(self, fit: Fit) -> Vector:
        """Return a pilot run's price, duality gap, variance and mean square of the payoff.

        The run takes the same paths for every request.
        """
        problem, count = fit.bermudan.problem, self.pilot_paths
        if isinstance(fit, Tilt):
            assert self.policy
            strategy = Strategy(fit.bermudan, self.policy, tilt=fit)
        else:
            strategy = Strategy(fit.bermudan, fit, fit)
        outcome = strategy.play(problem.draws(Stream.PILOT, np.arange(count), seed=0), -count)
        gap = np.mean(outcome.dual - outcome.estimate)
        return np.array([outcome.estimate.mean(), gap, outcome.estimate.var(), outcome.square.mean()])


def borrowable(bermudan: StoppingProblem, artifacts: Artifacts, fitting: Fitting[Fit]) -> Fit:
    built: dict[str, Fit] = {}  # of neighbours, by key
    trained: list[Fit] = []

    def train(problem: Problem) -> Arrays:
        base = bermudan if problem is bermudan.problem else bermudan.on(problem)
        arrays = fitting.train(base)
        if artifacts.mode == "off":  # no neighbour will ask how good it was
            return arrays
        fit = fitting.build(base, arrays, False)
        if base is bermudan:
            trained.append(fit)
        return arrays | {"pilot": fitting.pilot(fit), "dates": np.array([base.last])}

    def accept(artifact: Artifact) -> bool:
        if artifact.arrays["dates"][0] < bermudan.last:
            return False
        built[artifact.key] = fit = fitting.build(bermudan, artifact.arrays, True)
        price, gap, variance, square = fitting.pilot(fit)
        _, base_gap, base_variance, base_square = artifact.arrays["pilot"]
        growth, tolerance = (square + 1e-30) / (base_square + 1e-30), bermudan.problem.tolerance(price)
        # Whatever a worse policy takes off the price shows up in the gap. A tilt takes nothing off.
        lowers_price = fitting.policy is None and gap > _WIDER_GAP * base_gap * growth**0.5 + tolerance / 2
        return (
            not lowers_price
            and variance <= _MORE_VARIANCE * base_variance * growth + _FREE_PATHS * tolerance**2
        )

    options = fitting.options | bermudan.cache_options
    artifact = artifacts.obtain(fitting.kind, bermudan.problem, options, train, accept)
    fit = built.get(artifact.key) or next(iter(trained), None)
    return fit or fitting.build(bermudan, artifact.arrays, artifacts.is_borrowed(artifact))
