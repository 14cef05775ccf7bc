"""Which way each Greek of a European-style product is taken.

pathwise           a continuous payoff under Black-Scholes
likelihood_ratio   there, gamma; and everything for a digital
conditional        a bump of a conditional expectation: for gamma, and where the payoff jumps
bump               a bump of the technique's own estimate, on the same draws
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.problem import Problem
from quietpath.sensitivities.finite_differences import Differences, has_steady_vega, outputs
from quietpath.sensitivities.pathwise import Analytic, LikelihoodRatio
from quietpath.techniques.pricer import Build, Pricer, Sample

Rows = Callable[[Cube, Sample], Cube]
_SMALL = 1e-3  # the size of a bump of something smooth
_WIDE = 0.02  # of something that jumps, which only the few paths in between can see
_WIDEST = 0.06  # for a second difference of a kink
_JUMP_THETA, _MOST_JUMP_THETA = 0.04, 0.4  # of the maturity; and at most, of the time to the first fixed date
_LEAST_EIGENVALUE = 1e-3  # of a correlation whose density is worth differentiating


class EuropeanGreeks:
    def __init__(self, pricer: Pricer, build: Build, conditional: Build | None, names: Sequence[str]) -> None:
        """`conditional` builds a pricer that is smooth in the spot, if there is one."""
        self.pricer, self.problem, self.names = pricer, pricer.problem, names
        self.methods: dict[str, str] = {}
        self.biases = dict.fromkeys(names, 1e-7)  # relative, of the differences taken
        self.bumped: dict[str, Rows] = {}
        self.analytic = self._analytic()
        self.cost = 1.0 if self.analytic else 0.0  # relative to the price's
        for name in names:
            if name in self.methods:
                continue
            if name == "gamma" and self.analytic:
                self._difference_of_deltas(build)
            else:
                self._bump(name, build, conditional)

    def _analytic(self) -> Analytic | None:
        problem, pricer, model, case = self.problem, self.pricer, self.problem.model, self.problem.case
        if not pricer.differentiable or problem.deterministic:
            return None
        if case.is_digital and case.lognormal and problem.steps == 1:
            self.methods = dict.fromkeys(self.names, "likelihood_ratio")
            return LikelihoodRatio(pricer, self.names, "gamma" in self.names)
        if not case.differentiable:
            return None
        sees_today = 0 in problem.option.nodes
        has_density = model.variance[0].all() and np.linalg.eigvalsh(model.correlation)[0] > _LEAST_EIGENVALUE
        with_gamma = "gamma" in self.names and pricer.has_one_density and has_density and not sees_today
        left_out = ("gamma",) if has_steady_vega(problem) else ("gamma", "vega")
        self.methods = {name: "pathwise" for name in self.names if name not in left_out}
        if with_gamma:
            self.methods["gamma"] = "likelihood_ratio"
        pricer.expect_derivatives()
        return Analytic(pricer, list(self.methods), with_gamma)

    def _difference_of_deltas(self, build: Build) -> None:
        size = _SMALL if self.pricer.smooth else _WIDEST

        def with_delta(problem: Problem) -> Analytic:
            pricer = build(problem)
            pricer.expect_derivatives()
            return Analytic(pricer, ["delta"], False)

        differences = Differences(self.problem, "gamma", size, with_delta)
        self.bumped["gamma"] = lambda draws, _: differences.first(
            lambda side, asset: side.rows(side.pricer.sample(draws))["delta"][asset]
        )
        self._note("gamma", "conditional" if self.pricer.smooth else "bump", size, 4)

    def _size(self, name: str, pricer: Pricer) -> float:
        case, timeline = self.problem.case, self.problem.timeline
        if pricer.closed_form:
            return _SMALL if name == "gamma" else _SMALL / 10
        if name == "theta" and case.has(ModelTrait.JUMPS) and timeline.first_fixed_date:
            # Most of it comes from the few paths that lose a jump, and a narrow bump would see none.
            return min(_JUMP_THETA * timeline.maturity / timeline.first_fixed_date, _MOST_JUMP_THETA)
        if name == "vega" and not has_steady_vega(self.problem):
            return _WIDE
        if name == "gamma":
            return _WIDE if pricer.smooth else _WIDEST
        never_jumps = name in case.model.smooth_greeks and (pricer.smooth or case.has(ProductTrait.LIPSCHITZ))
        return _SMALL if never_jumps else _WIDE

    def _bump(self, name: str, build: Build, conditional: Build | None) -> None:
        problem, centre = self.problem, self.pricer
        needs_smoothing = name == "gamma" or not problem.case.has(ProductTrait.LIPSCHITZ)
        if conditional and needs_smoothing and not centre.smooth:
            build, centre = conditional, conditional(problem)
        size = self._size(name, centre)
        differences = Differences(problem, name, size, build)

        def rows(draws: Cube, pricer: Pricer, _: int = 0) -> Matrix:
            draws = np.zeros_like(draws) if problem.deterministic else draws
            return pricer.sample(np.ascontiguousarray(draws[:, -pricer.draw_rows :])).rows

        def greek(draws: Cube, sample: Sample) -> Cube:
            if name != "gamma":
                return differences.first(partial(rows, draws))
            return differences.second(
                partial(rows, draws), sample.rows if centre is self.pricer else rows(draws, centre)
            )

        self.bumped[name] = greek
        self._note(name, "conditional" if centre.smooth else "bump", size, 2)

    def _note(self, name: str, method: str, size: float, runs: int) -> None:
        self.methods[name], self.biases[name] = method, min(size, _WIDEST) ** 2 / 6
        self.cost += runs * len(outputs(self.problem, name))

    def rows(self, draws: Cube, sample: Sample) -> dict[str, Cube]:
        """By Greek: [output, estimate and controls, path]."""
        found = self.analytic.rows(sample) if self.analytic else {}
        return {
            name: self.bumped[name](draws, sample) if name in self.bumped else found[name]
            for name in self.names
        }
