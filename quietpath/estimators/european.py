"""The estimator for products without early exercise: a sampler's draws through a technique's pricer."""

from typing import Any

import numpy as np

from quietpath.estimators import greek_checks
from quietpath.estimators.bias import Check, Source, at_least
from quietpath.estimators.cash_flows import record_cash_flows, wants_cash_flows
from quietpath.estimators.estimator import (
    FEWEST_PATHS_FOR_GREEKS,
    FEWEST_SPLINE_PATHS,
    MOST_PATHS_FOR_GREEKS,
    Estimator,
)
from quietpath.estimators.time_steps import (
    checking_multiple,
    least_grid_error,
    measure_step_check,
    step_check,
)
from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import Measurement
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.numerics.philox import Stream
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.risk.greeks import Greeks
from quietpath.risk.route import Rows
from quietpath.techniques.active_subspace import active_rotation, repays_its_pilot
from quietpath.techniques.pricer import Build, Pricer, Sample
from quietpath.techniques.samplers import SAMPLERS, Block

_PLAIN_PATHS, _MOST_PLAIN_PATHS = 2048, 1 << 17  # they serve only a diagnostic, so they must cost little
# A slice on a surface ends by taking its tables' adjoints to the market, which costs about as much as 8,000
# paths do. So it has as many paths as fit in this counted time, held between these two counts.
_SURFACE_SLICE_NANOSECONDS = 2e9
_SURFACE_SLICE_PATHS = 1 << 15, 1 << 17
_MOST_SPLINE_PATHS_FOR_GREEKS = 2048  # its paths are dear, and only the spline's own error is bumped
_PRICES_MISSED = 3  # about the payoff of a path that a usual move takes past the strike


class EuropeanValuation:
    """The price and the Greeks on one time grid."""

    def __init__(self, problem: Problem, choice: Choice, build: Build, conditional: Build | None) -> None:
        self.pricer = build(problem)
        may_sweep = choice.technique.type != "sdmc"  # whose strata and controls need each path's own rows
        names = choice.greeks
        self.greeks = Greeks.of(self.pricer, build, conditional, names, may_sweep) if names else None

    def __call__(self, draws: Cube, start: int = 0) -> Rows:
        return self.rows(draws, self.pricer.sample(draws))

    def rows(self, draws: Cube, sample: Sample) -> Rows:
        return {"price": sample.rows[None]} | (self.greeks.rows(draws, 0, sample) if self.greeks else {})

    @property
    def checks(self) -> list[Check]:
        return greek_checks.checks_of(self.greeks)

    @property
    def value_on_the_surface(self) -> float | None:
        """Return the surface's own price of a vanilla that is its own control there, or else None."""
        case = self.pricer.problem.case
        if not (case.is_european_vanilla and "european" in self.pricer.controls_off_the_grid):
            return None
        mean = self.pricer.controls["european"].known_mean
        return None if mean is None else mean.item()


class EuropeanEstimator(Estimator):
    def __init__(
        self,
        problem: Problem,
        choice: Choice,
        build: Build,
        conditional: Build | None = None,
        shares_draws: bool = False,
    ) -> None:
        """An estimator that `shares_draws` with other positions seeks no active subspace of its own."""
        self.valuation = EuropeanValuation(problem, choice, build, conditional)
        self.pricer = pricer = self.valuation.pricer
        rotation = pricer.rotation if choice.sampler == "sobol" else None
        may_search = choice.sampler == "sobol" and pricer.has_active_subspace and not shares_draws
        if may_search and repays_its_pilot(problem):
            rotation = active_rotation(pricer)
        sampler = SAMPLERS[choice.sampler](problem, pricer.draw_rows, rotation, pricer.errs_in_tails)
        super().__init__(problem, choice.reported, sampler)
        self.sampler.tail_scale = pricer.tail_scale
        self.closed_form, self.choice, self.greeks = pricer.closed_form, choice, self.valuation.greeks
        self.path_cost += problem.path_cost * (pricer.cost - 1)
        self.training_cost, self.block_paths = pricer.training_cost, pricer.block_paths
        self.checks = self.valuation.checks
        if problem.has_step_bias:
            other = problem.with_steps(checking_multiple(problem))
            self.checks.append(
                step_check(problem, other, EuropeanValuation(other, choice, build, conditional))
            )
            self.path_cost *= 1 + self.checks[-1].cost
        if self.greeks:
            self.path_cost *= 1 + self.greeks.cost
            is_rough = self.greeks.is_rough and not pricer.is_nearly_exact
            self.least_paths = MOST_PATHS_FOR_GREEKS if is_rough else FEWEST_PATHS_FOR_GREEKS
            if self.greeks.sweep and not pricer.has_own_adjoint:
                self.block_paths = problem.adjoint_block_paths
            if self.greeks.sweep and problem.case.has_surfaces:
                affordable = _SURFACE_SLICE_NANOSECONDS / self.path_cost
                self.least_slice_paths = int(np.clip(affordable, *_SURFACE_SLICE_PATHS))
            self.block_paths = self.affordable_block()
        self.is_nearly_exact = pricer.is_nearly_exact
        if pricer.is_a_spline:
            self.pilot_run_paths = FEWEST_SPLINE_PATHS
        if pricer.is_a_spline and not (self.greeks and self.greeks.sweep):
            self.most_paths_for_greeks = _MOST_SPLINE_PATHS_FOR_GREEKS
            self.least_paths = self.fewest_to_trust_greeks = FEWEST_SPLINE_PATHS
        if self.closed_form or problem.deterministic:
            self.pilot_run_paths = self.least_paths = 1
        # A conditional pricer never sees a payoff, so some plain paths are run for `variance_reduction`.
        self.plain_paths = (
            0 if self.closed_form else min(problem.request.paths or _PLAIN_PATHS, _MOST_PLAIN_PATHS)
        )

    def simulate(self, accumulator: Accumulator, start: int, count: int) -> None:
        block = self.sampler.block(start, count)
        sample = self.pricer.sample(block.draws)
        rows = self.valuation.rows(block.draws, sample)
        self.record(accumulator, block, rows)
        self.record_checks(accumulator, block, rows)
        accumulator.add("paid", sample.rows[0] != 0 if sample.paid is None else sample.paid)
        if sample.unexplained is not None:
            accumulator.add("unexplained", block.weighted(sample.unexplained))
        if sample.weighted is not None:
            accumulator.add("weighted", block.weighted(sample.weighted))
        if not self.is_in_portfolio:
            self._record_for_the_reply(accumulator, block, sample)

    def _record_for_the_reply(self, accumulator: Accumulator, block: Block, sample: Sample) -> None:
        """Accumulate the cash flows, and the plain variance that `variance_reduction` is measured against."""
        if sample.ledger and self.problem.product.ledger_times.size:
            record_cash_flows(accumulator, block, sample.ledger)
        elif sample.plain_ledger and wants_cash_flows(self.problem, block):
            record_cash_flows(accumulator, block, sample.plain_ledger())
        elif wants_cash_flows(self.problem, block):
            self.record_cash_flows(accumulator, block)
        if sample.square is not None:
            accumulator.add("square", block.weighted(sample.square))
        elif block.start < self.plain_paths:
            paths = np.arange(block.start, min(block.start + block.count, self.plain_paths))
            accumulator.add(
                "plain", Pricer(self.problem).sample(self.problem.draws(Stream.PILOT, paths)).rows
            )

    def record_cash_flows(self, accumulator: Accumulator, block: Block) -> None:
        draws, ratios = self.pricer.as_sampled(block.draws)
        record_cash_flows(
            accumulator, block, self.problem.product.ledger(self.problem.model.simulate(draws)), ratios
        )

    def hidden_by_controls(self, name: str, price: float) -> float:
        """Return the payoff of a path on which an adjoint Greek's controls fail, or 0 if none is allowed for.

        A payoff's slope jumps at its kink, and a control's at its own. Few paths may lie between the two.
        """
        greeks = self.greeks
        is_by_adjoint = greeks and greeks.sweep and greeks.sweep.beta and greeks.methods[name] == "adjoint"
        return _PRICES_MISSED * price if is_by_adjoint and not self.pricer.smooth else 0.0

    def measure_check(
        self, moments: Moments, source: Source, name: str, output: int, estimate: Measurement
    ) -> Measurement:
        if source is not Source.STEPS:
            return super().measure_check(moments, source, name, output, estimate)
        check = measure_step_check(self.problem, moments, estimate, self.sampler.weighs, output)
        if self.valuation.value_on_the_surface is None:
            return check
        least = least_grid_error(self.problem, estimate.value, is_a_slope=name != "price")
        return at_least(least, source, check, estimate)

    def plain_variance(self, accumulator: Accumulator) -> float:
        return (
            accumulator["plain"].variance() if "plain" in accumulator else super().plain_variance(accumulator)
        )

    def warnings(self, accumulator: Accumulator) -> list[str]:
        return [*self.choice.warnings, *super().warnings(accumulator)]

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        names = self.pricer.control_names
        if not names or self.is_exact(accumulator):
            return {}
        beta = self.measure(accumulator, "price").beta[: len(names)]
        used = {name for name, coefficient in zip(names, beta, strict=True) if coefficient}
        dropped = [name for name in dict.fromkeys(names) if name not in used]
        return {"beta": beta.tolist()} | ({"dropped_controls": dropped} if dropped else {})
