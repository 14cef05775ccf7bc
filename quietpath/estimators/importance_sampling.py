"""The `is` estimator: a given or cached drift, and a watch on the weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from quietpath.artifacts.artifact import Arrays, Artifact
from quietpath.artifacts.session import Artifacts
from quietpath.estimators.error_floor import ENOUGH_PATHS, ENOUGH_UNEQUAL_PATHS, EffectiveSample
from quietpath.estimators.european import EuropeanEstimator
from quietpath.numerics.estimates import effective_paths
from quietpath.numerics.moments import Accumulator
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.techniques.conditional.last_step import LastStep
from quietpath.techniques.conditional.script_survival import ScriptSurvival
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.importance.cross_entropy import match_means, mixture_of, relative_variance
from quietpath.techniques.importance.drift_change import DriftChange, Mixture, average_drift, constant_drift
from quietpath.techniques.importance.robbins_monro import adapt
from quietpath.techniques.importance.round_trips import needs_round_trip, round_trips
from quietpath.techniques.importance.signed_drift import (
    SignedDrift,
    centre_of,
    match_signed_means,
    signed_variance,
)
from quietpath.techniques.pricer import Build, ClosedForm, Pricer
from quietpath.techniques.rare_outcomes import has_rare_jumps

_MORE_VARIANCE = 1.5  # that a neighbour's drift may leave; tuning costs about as much as that
_MOST_FOR_ERROR_BAR = 2**19  # paths, for a price so tiny that it meets its tolerance at once
_DEGENERATE_SHARE, _WORRYING_SHARE = 0.05, 0.005  # effective over actual paths: in a tiny run, and in any


def _tuned(problem: Problem, method: str, control: str, artifacts: Artifacts) -> Callable[[Problem], Mixture]:
    """Return a function that gives the tuned mixture of drifts on any of the problem's time grids."""

    if method == "auto" and needs_round_trip(problem):
        return round_trips

    def train(base: Problem) -> Arrays:
        if base.case.contract:
            return match_signed_means(base, artifacts.checkpoint)
        if method == "auto":
            return match_means(base, control, artifacts.checkpoint)
        drift = adapt(base, control, artifacts.checkpoint)
        variance = relative_variance(base, constant_drift(base, drift), control)
        return {"drift": np.array([drift]), "variance": np.array([variance])}

    def mixture(arrays: Arrays, grid: Problem) -> Mixture:
        return mixture_of(grid, arrays) if method == "auto" else constant_drift(grid, arrays["drift"][0])

    def accept(artifact: Artifact) -> bool:
        lent = mixture(artifact.arrays, problem)
        variance = (
            signed_variance(problem, lent)
            if problem.case.contract
            else relative_variance(problem, lent, control)
        )
        return variance < _MORE_VARIANCE * artifact.arrays["variance"][0]

    options = {"method": method, "control": control, "factors": problem.layout.size}
    if has_rare_jumps(problem, scales_variance=True):
        options["jumps"] = "left to the sampler"
    return partial(mixture, artifacts.obtain("drift", problem, options, train, accept).arrays)


class Drifted:
    """Builds pricers under the problem's given or tuned drift."""

    def __init__(self, problem: Problem, choice: Choice, artifacts: Artifacts) -> None:
        drift, self.control = choice.reported["drift"], choice.reported["control"]
        self.problem, self.given = problem, None if isinstance(drift, str) else drift
        self._mixture_for = (
            _tuned(problem, drift, self.control, artifacts)
            if self.given is None
            else partial(constant_drift, drift=drift)
        )
        self._mixtures: dict[int, Mixture] = {}
        self._centre = centre_of(problem) if problem.case.contract else 0.0
        # A conditional pricer would see only ordinary paths, and miss the outcomes that the drift is for.
        self.conditional: Build | None = ClosedForm if problem.case.has_closed_form else None
        # A local volatility's last step is short, and a script's survival goes far in only one direction.
        if (problem.case.is_digital and problem.case.has_surfaces) or (
            problem.case.contract and choice.smoothing
        ):
            self.conditional = partial(self.__call__, smoothed=True)

    def mixture_on(self, bumped: Problem) -> Mixture:
        """Return the mixture of drifts for this problem's time grid, which is made once for each grid.

        A grid's first problem is its unbumped one, whose mixture the bumps of a Greek must share.
        """
        if bumped.steps not in self._mixtures:
            self._mixtures[bumped.steps] = self._mixture_for(bumped)
        return self._mixtures[bumped.steps]

    def __call__(self, bumped: Problem, smoothed: bool = False) -> Pricer:
        mixture = self.mixture_on(bumped)
        if self.problem.case.contract:
            return SignedDrift(bumped, mixture, self._centre, ScriptSurvival if smoothed else Pricer)
        return DriftChange(bumped, mixture, self.control, LastStep if smoothed else Controlled)


class ImportanceSampled(EuropeanEstimator):
    def __init__(self, problem: Problem, choice: Choice, drifted: Drifted) -> None:
        super().__init__(problem, choice, drifted, drifted.conditional)
        mixture = drifted.mixture_on(problem)
        self.drift = average_drift(problem, mixture) if drifted.given is None else drifted.given
        self.modes, self.is_tuned = len(mixture.shifts), drifted.given is None

    def effective_paths(self, accumulator: Accumulator) -> float:
        # A script that pays its median on every path leaves nothing to weigh.
        is_sure = accumulator["weighted"].average() == 0 and self.paying_paths(accumulator) > 0
        return self.paying_paths(accumulator) if is_sure else effective_paths(accumulator["weighted"])

    def paths_for_error_bars(self, accumulator: Accumulator) -> float:
        share = max(self.effective_paths(accumulator), 1) / accumulator["weighted"].count.sum()
        for_the_weights = min(ENOUGH_UNEQUAL_PATHS / share, _MOST_FOR_ERROR_BAR)
        return max(for_the_weights, super().paths_for_error_bars(accumulator))

    def _found_nothing_to_weigh(self, accumulator: Accumulator) -> bool:
        """Return whether no path paid, although the drift was tuned to find those that do."""
        return self.is_tuned and self.paying_paths(accumulator) == 0

    def _effective_sample(self, accumulator: Accumulator) -> EffectiveSample:
        """Return the effective sample, which is degenerate if too few of its paths carry the weight."""
        sample = super()._effective_sample(accumulator)
        if self._found_nothing_to_weigh(accumulator):
            return sample
        enough = min(ENOUGH_PATHS, _DEGENERATE_SHARE * sample.paths)
        return replace(sample, is_degenerate=self.effective_paths(accumulator) < enough)

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        found = {
            "drift": self.drift,
            "modes": self.modes,
            "effective_sample_size": self.effective_paths(accumulator),
        }
        return super().diagnostics(accumulator) | found

    def warnings(self, accumulator: Accumulator) -> list[str]:
        effective, paths = self.effective_paths(accumulator), accumulator["weighted"].count.sum()
        enough = min(_WORRYING_SHARE * paths, ENOUGH_UNEQUAL_PATHS / 2)
        if self._found_nothing_to_weigh(accumulator) or (
            not self.effective_sample(accumulator).is_degenerate and effective >= enough
        ):
            return super().warnings(accumulator)
        warning = (
            f"The weights are degenerate: the effective sample size is {effective:.3g} of {paths:.0f} paths, "
            "so the price and its error bar may both be far off. Try another drift."
        )
        return [*super().warnings(accumulator), warning]
