"""Which way each Greek of a European-style product is taken.

pathwise           a payoff with no jumps, under Black-Scholes
likelihood_ratio   there, gamma; and everything for a digital
conditional        a bump of a conditional expectation: for gamma, and where the payoff jumps
bump               a bump of the technique's own estimate, on the same draws
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.problem import Problem
from quietpath.sensitivities.finite_differences import SECOND_ORDER, Differences, has_steady_vega, outputs
from quietpath.sensitivities.pathwise import Analytic, LikelihoodRatio
from quietpath.techniques.pricer import Build, Pricer, Sample

_SMALL = 1e-3  # the size of a bump of something smooth
_WIDE = 0.02  # of something that jumps, which only the few paths in between can see
_WIDEST = 0.06  # for a second difference of a kink
# Of a script that still jumps, and for its gamma. Nothing says how few paths lie near its triggers.
_SCRIPT, _SCRIPT_GAMMA = 0.1, 0.15
_NEAR, _FAR = 1.5, 5.0  # deviations out of the money. The sizes above suit the first
_LEAST_EIGENVALUE = 1e-3  # of a correlation whose density is worth differentiating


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
        return Differences(self.centre.problem, self.name, self.size, self.build, doubled)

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
    def __init__(self, pricer: Pricer, build: Build, conditional: Build | None, names: Sequence[str]) -> None:
        """`conditional` builds a pricer that is smooth in the spot, if there is one."""
        self.pricer, self.problem, self.names = pricer, pricer.problem, names
        self.methods: dict[str, str] = {}
        self.analytic = self._analytic()
        self.bumped = {
            name: self._bumped(name, build, conditional) for name in names if name not in self.methods
        }
        self.methods |= {
            name: "conditional" if each.centre.smooth else "bump" for name, each in self.bumped.items()
        }
        self.cost = 1.0 if self.analytic else 0.0  # relative to the price's
        self.cost += sum(each.runs * len(outputs(self.problem, name)) for name, each in self.bumped.items())

    @property
    def is_rough(self) -> bool:
        """Whether a bump's variance may lie in paths that a small sample lacks altogether."""
        return any(each.centre.kinked or not each.centre.smooth for each in self.bumped.values())

    def _analytic(self) -> Analytic | None:
        problem, pricer, model, case = self.problem, self.pricer, self.problem.model, self.problem.case
        if not pricer.differentiable or problem.deterministic:
            return None
        if case.is_digital and case.lognormal and problem.steps == 1:
            self.methods = {name: "likelihood_ratio" for name in self.names if name != "sensitivities"}
            return LikelihoodRatio(pricer, self.names, "gamma" in self.names)
        if not case.differentiable:
            return None
        sees_today = 0 in problem.option.nodes
        has_density = model.variance[0].all() and np.linalg.eigvalsh(model.correlation)[0] > _LEAST_EIGENVALUE
        with_gamma = "gamma" in self.names and pricer.has_one_density and has_density and not sees_today
        left_out = [*SECOND_ORDER, "sensitivities", *([] if has_steady_vega(problem) else ["vega"])]
        self.methods = {name: "pathwise" for name in self.names if name not in left_out}
        if with_gamma:
            self.methods["gamma"] = "likelihood_ratio"
        pricer.expect_derivatives()
        return Analytic(pricer, list(self.methods), with_gamma)

    def _bumped(self, name: str, build: Build, conditional: Build | None) -> BumpedGreek:
        centre = self.pricer
        if name in SECOND_ORDER and self.analytic:
            return DifferenceOfDeltas(centre, build, name, _SMALL if centre.smooth else _WIDEST)
        needs_smoothing = name in SECOND_ORDER or not self.problem.case.has(ProductTrait.LIPSCHITZ)
        if conditional and needs_smoothing and not centre.smooth:
            build, centre = conditional, conditional(self.problem)
        return BumpedGreek(centre, build, name, self._size(name, centre) / self._steepness(name, centre))

    def _steepness(self, name: str, pricer: Pricer) -> float:
        """A value d deviations out goes as exp(-d^2 / 2): it bends d times as fast in the spot, and d^2 times
        as fast in the variance. Only paths that go there can afford bumps as narrow as that."""
        case = self.problem.case
        if not pricer.reaches_far:
            return 1.0
        distance = float(np.clip(case.product.remoteness(case.outlook), _NEAR, _FAR)) / _NEAR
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

    def rows(self, draws: Cube, sample: Sample) -> dict[str, Cube]:
        """By Greek: [output, estimate and controls, path]."""
        found = self.analytic.rows(sample) if self.analytic else {}
        for name, greek in self.bumped.items():
            found[name] = greek.rows(
                greek.narrow, draws, sample.rows if greek.centre is self.pricer else None
            )
        return {name: found[name] for name in self.names}

    def gain(self, name: str, output: int) -> float:
        if name not in self.bumped:
            return 0.0
        greek = self.bumped[name]
        if isinstance(greek, DifferenceOfDeltas):
            return greek.narrow.gain(0, second=False)
        return greek.narrow.gain(output, second=name in SECOND_ORDER)

    def truncation(self, draws: Cube, rows: dict[str, Cube]) -> dict[str, Cube]:
        """The error of each finite difference among the `rows` of these draws."""
        return {
            name: greek.narrow.truncation(rows[name], greek.rows(greek.wide, draws))
            for name, greek in self.bumped.items()
        }
