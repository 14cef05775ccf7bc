"""Which way each Greek of a European-style product is taken.

adjoint            one reverse sweep: all sensitivities, and the first-order Greeks but for those below
pathwise           under Black-Scholes, with no sensitivities asked: each has its own controls' coefficients
likelihood_ratio   there, gamma; and everything for a digital
conditional        a bump of a conditional expectation: for gamma, and where a payoff with no adjoint jumps
bump               a bump of the technique's own estimate, on the same draws
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.planning.auto import FEW_DATES
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.risk.adjoint import Sweep, has_adjoint, model_has_adjoint
from quietpath.risk.adjoint_rows import ADJOINT_ROWS, AdjointRows
from quietpath.risk.finite_differences import (
    SECOND_ORDER,
    Differences,
    check_bumps_are_few,
    has_steady_vega,
    outputs,
)
from quietpath.risk.jacobian import Jacobian
from quietpath.risk.pathwise import Analytic, LikelihoodRatio
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import MARTINGALE, Build, Pricer, Sample

_SMALL = 1e-3  # the size of a bump of something smooth
_WIDE = 0.02  # of something that jumps, which only the few paths in between can see
_WIDEST = 0.06  # for a second difference of a kink
# Of a script that still jumps, and for its gamma. Nothing says how few paths lie near its triggers.
_SCRIPT, _SCRIPT_GAMMA = 0.1, 0.15
_NEAR, _FAR = 1.5, 5.0  # deviations out of the money. The sizes above suit the first
_SWEEP_COST = 1.5  # counted, relative to the estimate that is swept
_LEAST_EIGENVALUE = 1e-3  # of a correlation whose density is worth differentiating


class _Exact:
    """A closed form's value without its model, since thousands of bumped models would fill the memory."""

    def __init__(self, pricer: Pricer) -> None:
        self.rows = pricer.sample(np.zeros((pricer.problem.steps, pricer.draw_rows, 1))).rows

    def sample(self, draws: Cube) -> Sample:
        return Sample(self.rows.repeat(draws.shape[2], axis=1))


class BumpedGreek:
    """A difference of a pricer's rows. `centre` is that pricer at the request's own parameters."""

    runs = 2

    def __init__(self, centre: Pricer, build: Build, name: str, size: float) -> None:
        self.centre, self.build, self.name, self.size = centre, build, name, size
        self.narrow = self._differences(doubled=False)

    @cached_property
    def wide(self) -> Differences:
        return self._differences(doubled=True)

    def _differences(self, doubled: bool) -> Differences:
        return Differences(self.centre.problem, self.name, self.size, self._side, doubled)

    def _side(self, bumped: Problem) -> Pricer | _Exact:
        pricer = self.build(bumped)
        return _Exact(pricer) if pricer.closed_form and self.name == "sensitivities" else pricer

    def rows(self, differences: Differences, draws: Cube, centre_rows: Matrix | None = None) -> Cube:
        draws = np.ascontiguousarray(draws[:, -self.centre.draw_rows :])
        if self.centre.problem.deterministic:  # and so it must stay, though a bump may add volatility
            draws = np.zeros_like(draws)
        if self.name not in SECOND_ORDER:
            return differences.first(lambda side, _: side.sample(draws).rows)
        centre_rows = self.centre.sample(draws).rows if centre_rows is None else centre_rows
        return differences.second(lambda side: side.sample(draws).rows, centre_rows)


class DifferenceOfDeltas(BumpedGreek):
    """Gamma, where delta is pathwise. Each spot's bump moves all the deltas, which gives the cross gammas."""

    runs = 4

    def _differences(self, doubled: bool) -> Differences:
        def with_delta(problem: Problem) -> Analytic:
            pricer = self.build(problem)
            pricer.expect_derivatives()
            return Analytic(pricer, ["delta"], with_gamma=False)

        return Differences(self.centre.problem, "gamma", self.size, with_delta, doubled)

    def rows(self, differences: Differences, draws: Cube, centre_rows: Matrix | None = None) -> Cube:
        changes = differences.first(lambda side, _: side.rows(side.pricer.sample(draws))["delta"])
        assets = np.arange(len(changes))
        if self.name == "gamma":
            return changes[assets, assets]
        first, second = np.triu_indices(assets.size, 1)
        return (changes[first, second] + changes[second, first]) / 2


class EuropeanGreeks:
    def __init__(self, pricer: Pricer, build: Build, conditional: Build | None, choice: Choice) -> None:
        """`conditional` builds a pricer that is smooth in the spot, if there is one."""
        self.pricer, self.problem, self.names = pricer, pricer.problem, choice.greeks
        self.methods: dict[str, str] = {}
        self.sweep: Sweep | None = None
        self.sweeps_the_price = self.has_call_spreads = False
        self.cost = 0.0  # relative to the price's
        may_sweep = choice.technique.type != "sdmc"  # whose strata and controls need each path's own rows
        if may_sweep and "sensitivities" in self.names:
            self._sweep(build, conditional)
        self.analytic = self._analytic()
        if may_sweep and not (self.analytic or "sensitivities" in self.names):
            self._sweep(build, conditional)
        self.bumped = {
            name: self._bumped(name, build, conditional) for name in self.names if name not in self.methods
        }
        self.methods |= {
            name: "conditional" if each.centre.smooth else "bump" for name, each in self.bumped.items()
        }
        self.cost += 1.0 if self.analytic else 0.0
        self.cost += sum(each.runs * len(outputs(self.problem, name)) for name, each in self.bumped.items())

    @property
    def is_rough(self) -> bool:
        """Return whether a Greek's variance may lie in paths that a small sample lacks altogether."""
        jumps = self.sweep is not None and not self.problem.case.has(ProductTrait.LIPSCHITZ)
        return jumps or any(each.centre.kinked or not each.centre.smooth for each in self.bumped.values())

    def _sweep(self, build: Build, conditional: Build | None) -> None:
        problem, names = self.problem, [name for name in self.names if name not in SECOND_ORDER]
        is_wanted = names and model_has_adjoint(problem)
        if not (is_wanted and (with_adjoint := self._adjoint_build(build, conditional))):
            return
        pricer = self.pricer if with_adjoint is build else with_adjoint(problem)
        if not (pricer.has_own_adjoint or has_adjoint(problem)):
            return
        has_call_spreads = not pricer.has_own_adjoint and problem.product.has_call_spreads(
            problem.model, pricer.integrates
        )
        if has_call_spreads and pricer.smooth and "sensitivities" not in names:  # its bumps need no smoothing
            return
        self.sweeps_the_price, self.has_call_spreads = with_adjoint is build, has_call_spreads
        pricer.expect_derivatives()
        controls = {name: 1 + pricer.control_names.index(name) for name in pricer.adjoint_controls}
        rows = enumerate(pricer.control_names, 1)
        exact_rows = [row for row, name in rows if not (problem.case.local and name == "european")]
        jacobian = Jacobian(problem, names, lambda shifted: with_adjoint(shifted).terms())
        self.sweep = Sweep(
            jacobian,
            pricer.terms(),
            lambda draws, _: pricer.sample(draws),
            pricer.draw_rows,
            controls,
            exact_rows,
            has_martingale=MARTINGALE in pricer.names,
        )
        self.methods |= dict.fromkeys(names, "adjoint")
        self.cost += (_SWEEP_COST + (not self.sweeps_the_price)) * pricer.cost / self.pricer.cost

    def _adjoint_build(self, build: Build, conditional: Build | None) -> Build | None:
        """Return the builder of the pricer to sweep, or None.

        That pricer is the conditional expectation of a payoff that jumps, or else the technique's own
        estimate. If neither has an adjoint, a few Greeks are better bumped; but not all the sensitivities.
        """
        case, pricer = self.problem.case, self.pricer
        has_many_dates = case.contract is not None and case.contract.times.size > FEW_DATES
        if conditional and not (
            pricer.smooth or pricer.integrates or has_many_dates or case.has(ProductTrait.LIPSCHITZ)
        ):
            smooth = conditional(self.problem)
            if smooth.sweeps or smooth.closed_form:
                return conditional if smooth.sweeps else None
        if pricer.closed_form or pricer.factors_only:
            return build if pricer.sweeps else None
        if "sensitivities" not in self.names:
            return build if pricer.sweeps and not (case.local and "european" in pricer.names) else None
        ordinary = Pricer if case.contract else partial(Controlled, names=list(pricer.controls))
        return build if pricer.sweeps else ordinary

    def _analytic(self) -> Analytic | None:
        problem, pricer, model, case = self.problem, self.pricer, self.problem.model, self.problem.case
        names = [name for name in self.names if name not in self.methods and name != "sensitivities"]
        if not names or not pricer.differentiable or problem.deterministic:
            return None
        if case.is_digital and case.lognormal and problem.steps == 1:
            self.methods |= dict.fromkeys(names, "likelihood_ratio")
            return LikelihoodRatio(pricer, names, "gamma" in names)
        if not case.differentiable:
            return None
        sees_today = 0 in problem.option.nodes
        has_density = model.variance[0].all() and np.linalg.eigvalsh(model.correlation)[0] > _LEAST_EIGENVALUE
        with_gamma = "gamma" in names and pricer.has_one_density and has_density and not sees_today
        left_out = [*SECOND_ORDER, *([] if has_steady_vega(problem) else ["vega"])]
        methods = {name: "pathwise" for name in names if name not in left_out}
        methods |= {"gamma": "likelihood_ratio"} if with_gamma else {}
        self.methods |= methods
        pricer.expect_derivatives()
        return Analytic(pricer, list(methods), with_gamma)

    def _bumped(self, name: str, build: Build, conditional: Build | None) -> BumpedGreek:
        centre = self.pricer
        if name in SECOND_ORDER and self.analytic:
            return DifferenceOfDeltas(centre, build, name, _SMALL if centre.smooth else _WIDEST)
        needs_smoothing = name in SECOND_ORDER or not self.problem.case.has(ProductTrait.LIPSCHITZ)
        if conditional and needs_smoothing and not centre.smooth:
            build, centre = conditional, conditional(self.problem)
        if name == "sensitivities" and not centre.closed_form:
            check_bumps_are_few(self.problem)
        return BumpedGreek(centre, build, name, self._size(name, centre) / self._steepness(name, centre))

    def _steepness(self, name: str, pricer: Pricer) -> float:
        """Return the factor by which a bump is narrowed far out of the money.

        A value d standard deviations out goes as exp(-d^2 / 2): it bends d times as fast in the spot, and d^2
        times as fast in the variance. Only paths that go there can afford bumps as narrow as that.
        """
        case = self.problem.case
        if not pricer.reaches_far:
            return 1.0
        distance = float(np.clip(case.product.standardised_moneyness(case.outlook), _NEAR, _FAR)) / _NEAR
        return distance**2 if name in ("vega", "theta", "sensitivities") else distance

    def _size(self, name: str, pricer: Pricer) -> float:
        case = self.problem.case
        if pricer.closed_form:
            return _SMALL if name in SECOND_ORDER else _SMALL / 10
        if case.contract and not (pricer.smooth or case.has(ProductTrait.LIPSCHITZ)):
            return _SCRIPT_GAMMA if name in SECOND_ORDER else _SCRIPT
        if name in ("vega", "sensitivities") and not has_steady_vega(self.problem):
            return _WIDE
        if name in SECOND_ORDER:
            return _WIDE if pricer.smooth and not pricer.kinked else _WIDEST
        like = {"delta", "vega", "rho"} if name == "sensitivities" else {name}
        never_jumps = like <= case.model.smooth_greeks and (pricer.smooth or case.has(ProductTrait.LIPSCHITZ))
        return _SMALL if never_jumps else _WIDE

    def rows(self, draws: Cube, sample: Sample) -> dict[str, Any]:
        """Return each Greek's rows by name, [output, estimate and controls, path]."""
        analytic = self.analytic.rows(sample) if self.analytic else {}
        found: dict[str, Any] = {
            name: rows for name, rows in analytic.items() if self.methods.get(name, "adjoint") != "adjoint"
        }
        for name, greek in self.bumped.items():
            found[name] = greek.rows(
                greek.narrow, draws, sample.rows if greek.centre is self.pricer else None
            )
        if self.sweep:
            found[ADJOINT_ROWS] = AdjointRows.of(self.sweep, draws, sample if self.sweeps_the_price else None)
        return found

    def gains(self, name: str) -> Vector | float:
        if self.sweep and self.methods[name] == "adjoint":
            return self.sweep.jacobian.gains(name)
        if name not in self.bumped:
            return 0.0
        greek = self.bumped[name]
        if isinstance(greek, DifferenceOfDeltas):
            return greek.narrow.gains(second=False)[0]
        return greek.narrow.gains(second=name in SECOND_ORDER)

    def truncation(self, draws: Cube, rows: dict[str, Cube]) -> dict[str, Cube]:
        """Return the truncation error of each finite difference among the `rows` of these draws."""
        return {
            name: greek.narrow.truncation(rows[name], greek.rows(greek.wide, draws))
            for name, greek in self.bumped.items()
        }
