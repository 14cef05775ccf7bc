"""An anchor: every estimate of one cold run, a little sharper than was asked, and the policy that it used.

Only a cold run leaves one. A repriced request never does, so no error can build up along a chain.
"""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from quietpath.api.requests import PriceRequest
from quietpath.api.results import Result
from quietpath.artifacts.artifact import Arrays, Artifact, as_text, as_words
from quietpath.artifacts.identity import Reach, anchor_place, request_key
from quietpath.artifacts.store import Place
from quietpath.changes.change import BERMUDAN, DUAL, LEDGER
from quietpath.engine.targets import targets
from quietpath.estimators.bias import Source
from quietpath.estimators.early_exercise import EarlyExercise
from quietpath.estimators.estimator import Estimator
from quietpath.exercise.shocked_policy import MovablePolicy
from quietpath.numerics.estimates import Measurement
from quietpath.numerics.moments import Accumulator
from quietpath.problem import Problem

KIND = "anchor"
REACH = Reach(log_spot=0.06, volatility=0.025, rate=0.015, maturity=0.15, tries=4)

_COSTLY_NANOSECONDS = 1.5e8  # counted; a quicker run is mostly fixed costs, which no reuse saves
_FEWEST_PATHS = 1 << 14  # of a run with no dear training. A change needs a quarter as many, in two markets
_WANTED_ERROR = 0.6  # of the tolerance, which leaves 0.8 of it to a change
# Times those of the run itself, so that with its upkeep an anchor costs less than a second run. The further
# paths make no checks on bias, so there may be more of them where those are dear.
_MOST_PATHS, _MOST_PATHS_AFTER_CHECKS = 1.7, 2.0
_SURELY = 4  # standard errors


def is_costly(estimator: Estimator, paths: int) -> bool:
    return estimator.training_cost + estimator.path_cost * paths >= _COSTLY_NANOSECONDS


def place_of(problem: Problem) -> Place | None:
    """Return the problem's place among the cached anchors, or None if it may not use or leave one.

    That includes a request that names what must run: its paths, its policy or a nested bound.
    """
    request = problem.request
    assert isinstance(request, PriceRequest)
    if request.cache != "nearby" or request.paths or request.policy or request.upper_bound == "nested":
        return None
    if problem.deterministic or problem.case.has_closed_form:
        return None
    fields = {"seed", "steps_per_year", "sampler", "upper_bound"}
    options = request.model_dump(include=fields) | {"risks": sorted(request.risks)}
    return anchor_place(KIND, problem, options, REACH)


def paths_for_anchor(estimator: Estimator, accumulator: Accumulator, paths: int) -> float | None:
    """Return the paths in all that a converged run needs for an anchor, or None if it would be no use."""
    has_much_to_save = paths >= _FEWEST_PATHS or estimator.training_cost >= _COSTLY_NANOSECONDS
    if not (has_much_to_save and is_costly(estimator, paths) and place_of(estimator.problem)):
        return None
    if isinstance(estimator, EarlyExercise):
        price = estimator.price(accumulator)
        if (
            price.value < estimator.intrinsic + _SURELY * price.error
            or Source.BOUNDARY in estimator.second_opinions
        ):
            return None
    worst = max(each.estimate.error / each.tolerance for each in targets(estimator, accumulator, paths))
    most = _MOST_PATHS_AFTER_CHECKS if estimator.problem.has_step_bias else _MOST_PATHS
    return paths * min(max((worst / _WANTED_ERROR) ** 2, 1.0), most)


@dataclass(frozen=True)
class Notes:
    """What an anchor holds beside its arrays."""

    coordinates: list[float]
    biases: dict[str, float]  # of the price, by source, in units of the scale
    methods: dict[str, str]  # of the Greeks
    simulation_cost: float  # counted nanoseconds
    training_cost: float
    plain_variance: float
    bound: dict[str, Any] | None  # the method and the contract of any dual bound
    diagnostics: dict[str, Any]
    warnings: list[str]  # the estimator's own


@dataclass(frozen=True)
class Anchor:
    key: str
    recipe: dict[str, Any]
    estimates: dict[str, list[Measurement]]  # by the name of their rows in a change
    policies: list[Arrays]  # one for each set of exercise dates that goes into the price
    notes: Notes

    @classmethod
    def of(
        cls, estimator: Estimator, accumulator: Accumulator, paths: int, answer: Result, place: Place
    ) -> Self:
        """Return the anchor of a finished run.

        The price keeps the bias of the `answer`, on which the run was judged to have converged.
        """
        problem, greeks = estimator.problem, estimator.greeks(accumulator)
        biases = {source: size / problem.scale for source, size in answer.diagnostics.get("bias", {}).items()}
        above = sum(biases.values())
        price = replace(
            estimator.sampled_price(accumulator), below=above - biases.get(Source.POLICY, 0.0), above=above
        )
        estimates = {"price": [price]} | {
            name: list(measurements) for name, (measurements, _) in greeks.items()
        }
        if split := estimator.cash_flows(accumulator, price):
            rows = zip(split.values, split.errors, split.stop_probabilities, strict=True)
            estimates[LEDGER] = [
                each
                for value, error, stop in rows
                for each in (Measurement(value, error), Measurement(stop, 0.0))
            ]
        policies = []
        if bound := estimator.upper_bound(accumulator):
            estimates[DUAL] = [bound.measurement]
        if isinstance(estimator, EarlyExercise):
            estimates |= {BERMUDAN: [estimator.held(accumulator)]} if estimator.american else {}
            policies = [MovablePolicy(each.strategy.policy).arrays() for each in estimator.valuations[:2]]
        notes = Notes(
            coordinates=place.coordinates,
            biases=biases,
            methods={name: method for name, (_, method) in greeks.items()},
            simulation_cost=estimator.path_cost * paths,
            training_cost=estimator.training_cost,
            plain_variance=estimator.plain_variance(accumulator),
            bound={"method": bound.method, "contract": bound.contract} if bound else None,
            diagnostics=estimator.diagnostics(accumulator),
            warnings=estimator.warnings(accumulator) + estimator.error_bar_warnings(accumulator),
        )
        return cls(request_key(KIND, problem.request), problem.recipe, estimates, policies, notes)

    def to_artifact(self) -> Artifact:
        arrays = {
            "notes": as_words(json.dumps(asdict(self.notes))),
            "policies": np.array([len(self.policies)]),
        }
        for name, measurements in self.estimates.items():
            rows = [
                [each.value, each.error, each.degrees_of_freedom, each.below, each.above]
                for each in measurements
            ]
            arrays[f"estimates/{name}"] = np.array(rows, float)
        for number, policy in enumerate(self.policies):
            arrays |= {f"{number}/{name}": array for name, array in policy.items()}
        return Artifact(self.key, KIND, self.recipe, arrays)

    @classmethod
    def from_artifact(cls, artifact: Artifact) -> Self:
        def under(folder: object) -> Arrays:
            parts = ((name.partition("/"), array) for name, array in artifact.arrays.items())
            return {name: array for (first, _, name), array in parts if first == str(folder)}

        estimates = {
            name: [
                Measurement(value, error, degrees_of_freedom, below=below, above=above)
                for value, error, degrees_of_freedom, below, above in rows.tolist()
            ]
            for name, rows in under("estimates").items()
        }
        policies = [under(number) for number in range(artifact.arrays["policies"][0])]
        notes = Notes(**json.loads(as_text(artifact.arrays["notes"])))
        return cls(artifact.key, artifact.recipe, estimates, policies, notes)
