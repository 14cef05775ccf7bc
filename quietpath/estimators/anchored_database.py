"""`sdmc` with the estimator `auto`: the database gives only the change from its nominal parameters.

Let Y be a path's payoff here and X its payoff at the nominal parameters, where the best technique there is
has found the price V with an error e. Over a database of N paths,

    price = mean(Y) - beta (mean(X) - V),        beta = cov(Y, X) / (var(X) + N e^2)

    its variance = that of sampling mean(Y)  +  var(Y - beta X) / N  +  (beta e)^2

So the database's own error shrinks with the size of the move. V is kept beside the database, and is found
again, more sharply, when a request needs that. The Greeks are not anchored.

The price's bias is that of V, and that of Y - beta X, whose time steps are checked as one estimate.
"""

import contextlib
from collections.abc import Callable, Sequence
from math import hypot
from typing import Any

import numpy as np

from quietpath.api.requests import PriceRequest
from quietpath.api.results import Estimate
from quietpath.api.techniques import Auto
from quietpath.api.traits import ProductTrait
from quietpath.artifacts.artifact import Arrays, Artifact
from quietpath.artifacts.identity import PRICING_METHOD, Reach
from quietpath.artifacts.session import Artifacts, OutOfTimeError
from quietpath.estimators.bias import Check, MeasuredCheck, Source
from quietpath.estimators.error_floor import with_one_more_path
from quietpath.estimators.structured_database import DatabaseEstimator, Pilot, total_variance
from quietpath.estimators.time_steps import checking_multiple, step_check
from quietpath.numerics.arrays import Indices, Vector
from quietpath.numerics.estimates import Measurement, degrees_of_freedom_of_cells, independent_sum
from quietpath.numerics.moments import Accumulator
from quietpath.numerics.sobol import SCRAMBLES
from quietpath.planning.choice import Choice
from quietpath.problem import Problem, resolve
from quietpath.risk.route import Rows
from quietpath.techniques.pricer import Build, Pricer
from quietpath.techniques.samplers import Block

PriceAlone = Callable[[PriceRequest, Artifacts], Estimate]  # a whole run, as a part of another's training

_SIZE = 1 << 18  # serves a volatility that is a third higher at the default tolerance
# Of the tolerance: the error that a new anchor is given; the most that a kept one may have; and the
# database's. Their squares leave some to sampling, which is by far the cheapest.
_NEW_ANCHOR, _KEPT_ANCHOR, _DATABASE = 0.8, 0.87, 0.42
_WITH_PATHS = 0.5  # of the database's plain error, which a kept anchor must beat where the paths are given
_ANY_SHARPNESS = Reach(maturity=100, tries=8)  # one database's anchors differ only in their time grids
# The fewest degrees of freedom that an error of `auto` has.
_SOBOL_DEGREES_OF_FREEDOM = degrees_of_freedom_of_cells(SCRAMBLES)
_CHANGE = "change"


class AnchoredDatabase(DatabaseEstimator):
    def __init__(
        self,
        problem: Problem,
        choice: Choice,
        conditional: Build | None,
        artifacts: Artifacts,
        run: PriceAlone,
    ) -> None:
        super().__init__(problem, choice, conditional, artifacts)
        self.anchor: Measurement | None = None
        nominal = artifacts.base_of(self.database.artifact.recipe)
        with contextlib.suppress(OutOfTimeError):  # the database by itself still gives an estimate
            self.anchor = self._anchor(nominal, artifacts, run)
        error = self.anchor.error if self.anchor else 0.0
        self.beta = self.pilot.covariance / (
            self.pilot.nominal_variance + self.database.size * error**2 + 1e-300
        )
        if self.anchor and problem.has_step_bias and nominal.has_step_bias:
            self.checks = [self._of_the_change(each, nominal) for each in self.checks]

    def _of_the_change(self, check: Check, nominal: Problem) -> Check:
        """Return a check on the steps with beta X taken off the price, and any other check as it is."""
        multiple = checking_multiple(self.problem)
        if check.source is not Source.STEPS or checking_multiple(self.problem, nominal) != multiple:
            return check
        fine, other = Pricer(nominal), Pricer(nominal.with_steps(multiple))
        of_nominal = step_check(nominal, other.problem, lambda draws, _: {"price": other.sample(draws).rows})

        def difference(block: Block, rows: Rows) -> Rows:
            found = check.difference(block, rows)
            at_nominal = of_nominal.difference(block, {"price": fine.sample(block.draws).rows})
            return found | {"price": found["price"] - self.beta * at_nominal["price"]}

        return Check(Source.STEPS, difference, check.share, 2 * check.cost)

    def _size_to_build(self) -> int | None:
        """Return a fixed database size, or None if the request gives its paths or asks for Greeks.

        Greeks still need the many paths that the paper's estimators do.
        """
        request = self.problem.request
        return None if request.paths or request.risks else _SIZE

    def _large_enough(self, pilot: Pilot) -> bool:
        if self._size_to_build() is None:
            return super()._large_enough(pilot)
        return (
            pilot.change_variance / pilot.database.size
            <= (_DATABASE * self.problem.tolerance(pilot.price)) ** 2
        )

    def _anchor(self, base: Problem, artifacts: Artifacts, run: PriceAlone) -> Measurement:
        """Return the anchor V, the price at the nominal parameters, in units of that problem's scale."""
        problem, pilot, database = self.problem, self.pilot, self.database
        tolerance = problem.tolerance(pilot.price)
        if problem.request.paths:
            tolerance = _WITH_PATHS * (pilot.variances[0] / database.size) ** 0.5 or tolerance
        tolerance /= max(abs(pilot.covariance) / (pilot.nominal_variance + 1e-300), 1.0)

        def train(nominal: Problem) -> Arrays:
            assert isinstance(nominal.request, PriceRequest)
            price = run(nominal.request, artifacts.private())
            return {"price": np.array([price.value, price.std_error, price.bias]) / nominal.scale}

        def is_sharp_enough(artifact: Artifact) -> bool:
            return artifact.arrays["price"][1:].max() <= _KEPT_ANCHOR * tolerance

        # Given paths bound the work, so the anchor then gets as many as the database has.
        wanted = max(_NEW_ANCHOR * tolerance * base.scale, 1e-300)
        stopping: dict[str, Any] = (
            {"paths": database.size} if problem.request.paths else {"tolerance": wanted}
        )
        nominal = self._nominal_problem(base, stopping)
        options = {"database": database.artifact.key, "method": PRICING_METHOD}
        sizing = [stopping, problem.request.max_seconds]
        artifact = artifacts.obtain(
            "nominal_price", nominal, options, train, is_sharp_enough, _ANY_SHARPNESS, sizing
        )
        artifacts.leave_unreported(artifact)
        value, error, bias = artifact.arrays["price"].tolist()
        return Measurement(value, error, _SOBOL_DEGREES_OF_FREEDOM, below=bias, above=bias)

    def _nominal_problem(self, base: Problem, stopping: dict[str, Any]) -> Problem:
        kept = {"model", "product", "seed", "steps_per_year", "valuation_date", "day_count", "calendar"}
        fields = {name: value for name, value in base.request if name in kept}
        fields |= {"technique": Auto(), "max_seconds": self.problem.request.max_seconds}
        request = PriceRequest(**fields, **stopping)
        return resolve(request, calibrations=base.model.calibrations)

    def record_picks(
        self, accumulator: Accumulator, payoffs: Vector, nominal: Vector, edges: Indices
    ) -> None:
        accumulator.add(_CHANGE, np.array([payoffs, nominal]), edges)

    def _is_anchored(self, accumulator: Accumulator) -> bool:
        """Return whether there is an anchor, and enough picks to measure the change from it."""
        return self.anchor is not None and _CHANGE in accumulator and accumulator[_CHANGE].count.min() > 1

    def _change_variance(self, accumulator: Accumulator) -> float:
        """Return var(Y - beta X)."""
        moments, weights = accumulator[_CHANGE], np.array([1.0, -self.beta])
        within = np.maximum(weights @ moments.comoment[:, 0] @ weights, 0.0) / (moments.count - 1)
        return float(total_variance(self.database.shares, moments.mean[:, 0] @ weights, within))

    def _unexplained_share(self, accumulator: Accumulator) -> float:
        """Return the standard deviation of Y - beta X over that of Y, capped at 1."""
        return (
            min(self._change_variance(accumulator) / (self.plain_variance(accumulator) + 1e-300), 1.0) ** 0.5
        )

    def measure(self, accumulator: Accumulator, name: str, output: int = 0) -> Measurement:
        """Return an estimate and its error. The price is anchored where it can be.

        A small move takes few paths across a jump or a kink, so the error allows for one more such path.
        """
        if name != "price" or not self._is_anchored(accumulator):
            return super().measure(accumulator, name, output)
        assert self.anchor
        database, beta, problem = self.database, self.beta, self.problem
        has_jumps = not problem.case.has(ProductTrait.LIPSCHITZ)
        contribution = self.floor.usual_payoff * (1.0 if has_jumps else self._unexplained_share(accumulator))
        database_error = (self._change_variance(accumulator) / database.size) ** 0.5
        nominal_mean = float(database.shares @ database.nominal_means)
        return independent_sum(
            [
                self.within_the_database(accumulator, name, output),
                Measurement(
                    -beta * nominal_mean,
                    with_one_more_path(database_error, contribution, accumulator[name].count.sum()),
                ),
                Measurement(
                    beta * self.anchor.value, abs(beta) * self.anchor.error, self.anchor.degrees_of_freedom
                ),
            ]
        )

    def irreducible_error(self, accumulator: Accumulator, name: str = "price", output: int = 0) -> float:
        if name != "price" or not self._is_anchored(accumulator):
            return super().irreducible_error(accumulator, name, output)
        assert self.anchor
        return hypot(
            (self._change_variance(accumulator) / self.database.size) ** 0.5, self.beta * self.anchor.error
        )

    def measured_checks(
        self, accumulator: Accumulator, name: str, estimates: Sequence[Measurement]
    ) -> list[MeasuredCheck]:
        """Return the measured checks, and for the price the bias that its anchor was found with."""
        found = super().measured_checks(accumulator, name, estimates)
        if name == "price" and self.anchor and self.anchor.bias:
            found.append(MeasuredCheck(Source.STEPS, [Measurement(self.beta * self.anchor.bias, 0.0)]))
        return found

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        """Return the database's diagnostics, with the anchor's error.

        `database_error` includes the anchor's error, since more paths would reduce neither.
        """
        found = super().diagnostics(accumulator)
        if self.anchor and self._is_anchored(accumulator):
            found["anchor_error"] = abs(self.beta) * self.anchor.error * self.problem.scale
        return found

    def shortfall(self, accumulator: Accumulator, wanted: float) -> str:
        if not (self.anchor and self._is_anchored(accumulator)):
            return super().shortfall(accumulator, wanted)
        if (of_anchor := abs(self.beta) * self.anchor.error) > _KEPT_ANCHOR * wanted:
            error = of_anchor * self.problem.scale
            return (
                f"The price at the database's own parameters has an error of {error:.2g}. "
                "A sharper one needs a larger max_seconds."
            )
        return self.too_small(self._change_variance(accumulator), _DATABASE * wanted)
