"""The estimator for products without early exercise: a sampler's draws through a technique's pricer."""

from typing import Any

import numpy as np

from quietpath.estimators.bias import Bias, Rows, Source
from quietpath.estimators.cash_flows import record_cash_flows, wants_cash_flows
from quietpath.estimators.estimator import (
    BUMP_CHECK_SHARE,
    FEWEST_PATHS_FOR_GREEKS,
    FEWEST_SPLINE_PATHS,
    MOST_PATHS_FOR_GREEKS,
    Estimator,
)
from quietpath.estimators.time_steps import StepCheck, measure_step_check
from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import Measurement
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.numerics.philox import Stream
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.risk.european import EuropeanGreeks
from quietpath.risk.swept_rows import SWEPT
from quietpath.techniques.active_subspace import active_rotation, repays_its_pilot
from quietpath.techniques.pricer import Build, Pricer, Sample
from quietpath.techniques.samplers import SAMPLERS, Block

_PLAIN_PATHS, _MOST_PLAIN_PATHS = 2048, 1 << 17  # they serve only a diagnostic, so they must cost little
# Relative, times the steps: about the largest that random requests showed, at 1e-5 and 6e-4 on 48 steps.
_PRICE_GRID_ERROR, _GREEK_GRID_ERROR = 5e-4, 0.03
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
        self.greeks = EuropeanGreeks(self.pricer, build, conditional, choice) if choice.greeks else None

    def __call__(self, draws: Cube, start: int = 0) -> Rows:
        return self.rows(draws, self.pricer.sample(draws))

    def rows(self, draws: Cube, sample: Sample) -> Rows:
        return {"price": sample.rows[None]} | (self.greeks.rows(draws, sample) if self.greeks else {})


class EuropeanEstimator(Estimator):
    sensitivities: EuropeanGreeks | None

    def __init__(
        self,
        problem: Problem,
        choice: Choice,
        build: Build,
        conditional: Build | None = None,
        is_in_portfolio: bool = False,
    ) -> None:
        """An estimator that `is_in_portfolio` shares its draws, so it seeks no active subspace of its own."""
        self.valuation = EuropeanValuation(problem, choice, build, conditional)
        self.pricer = pricer = self.valuation.pricer
        rotation = pricer.rotation if choice.sampler == "sobol" else None
        may_search = choice.sampler == "sobol" and pricer.has_active_subspace and not is_in_portfolio
        if may_search and repays_its_pilot(problem):
            rotation = active_rotation(pricer)
        sampler = SAMPLERS[choice.sampler](problem, pricer.draw_rows, rotation, pricer.errs_in_tails)
        super().__init__(problem, choice.reported, sampler)
        self.sampler.widening = pricer.widening
        self.closed_form, self.choice, self.sensitivities = pricer.closed_form, choice, self.valuation.greeks
        self.path_cost += problem.path_cost * (pricer.cost - 1)
        self.training_cost = pricer.training_cost
        if problem.has_step_bias:
            self.step_check = StepCheck(
                problem, lambda grid: EuropeanValuation(grid, choice, build, conditional)
            )
            self.path_cost *= 1 + self.step_check.cost
        if self.sensitivities:
            self.path_cost *= 1 + self.sensitivities.cost
            self.least_paths = (
                MOST_PATHS_FOR_GREEKS if self.sensitivities.is_rough else FEWEST_PATHS_FOR_GREEKS
            )
            if self.sensitivities.sweep and not pricer.has_own_adjoint:
                self.block_paths = problem.swept_block_paths
            if self.sensitivities.sweep and problem.case.local:
                affordable = _SURFACE_SLICE_NANOSECONDS / self.path_cost
                self.least_slice_paths = int(np.clip(affordable, *_SURFACE_SLICE_PATHS))
            self.block_paths = self.affordable_block()
        self.is_nearly_exact = pricer.is_nearly_exact
        if pricer.is_a_spline:
            self.pilot_run_paths = FEWEST_SPLINE_PATHS
        self.bumps_a_spline = pricer.is_a_spline and not (self.sensitivities and self.sensitivities.sweep)
        if self.bumps_a_spline:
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
        if start < self.checked_paths:
            self.check(accumulator, block, rows)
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

    def check(self, accumulator: Accumulator, block: Block, rows: Rows) -> None:
        """Accumulate the checks on the bias of `rows`."""
        if self.sensitivities and self.sensitivities.bumped:
            part, narrow = block.part(BUMP_CHECK_SHARE, rows)
            for name, check in self.sensitivities.truncation(part.draws, narrow).items():
                part.record(accumulator, Source.BUMP.of(name), check)
        if self.sensitivities and self.sensitivities.has_call_spreads:
            rows[SWEPT].check_call_spreads(accumulator, Source.BUMP.of(SWEPT), block)
        if self.step_check and self.checks_steps:
            self.step_check.record(accumulator, block, rows)

    def record_cash_flows(self, accumulator: Accumulator, block: Block) -> None:
        draws, ratios = self.pricer.as_sampled(block.draws)
        record_cash_flows(
            accumulator, block, self.problem.product.ledger(self.problem.model.simulate(draws)), ratios
        )

    def biases(
        self, accumulator: Accumulator, name: str, estimate: Measurement, output: int = 0
    ) -> dict[Source, Bias]:
        """Return the biases by source, with a floor on the step bias of a vanilla under local volatility.

        A vanilla that is its own control there has no error but its grid's. That error is irregular, so two
        grids may agree by accident.
        """
        found, case = super().biases(accumulator, name, estimate, output), self.problem.case
        if (
            case.local
            and case.is_european_vanilla
            and "european" in self.pricer.names
            and Source.STEPS in found
        ):
            share = (_PRICE_GRID_ERROR if name == "price" else _GREEK_GRID_ERROR) / self.problem.steps
            least, noise = share * abs(estimate.value), found[Source.STEPS].noise
            if least > found[Source.STEPS].size:
                found[Source.STEPS] = Bias(least, noise, Measurement(least, 0.0))
        return found

    def paths_for_greeks(self, accumulator: Accumulator) -> float:
        most = _MOST_SPLINE_PATHS_FOR_GREEKS if self.bumps_a_spline else MOST_PATHS_FOR_GREEKS
        return min(super().paths_for_greeks(accumulator), most)

    def hidden_by_controls(self, name: str, price: float) -> float:
        """Return the payoff of a path on which an adjoint Greek's controls fail, or 0 if none is allowed for.

        A payoff's slope jumps at its kink, and a control's at its own. Few paths may lie between the two.
        """
        greeks = self.sensitivities
        is_swept = greeks and greeks.sweep and greeks.sweep.beta and greeks.methods[name] == "adjoint"
        return _PRICES_MISSED * price if is_swept and not self.pricer.smooth else 0.0

    def measure_check(
        self, moments: Moments, source: Source, estimate: Measurement, output: int
    ) -> Measurement:
        if source is Source.STEPS:
            return measure_step_check(self.problem, moments, estimate, self.sampler.weighs, output)
        return super().measure_check(moments, source, estimate, output)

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
