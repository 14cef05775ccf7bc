"""Control variates: Y - beta (C - E[C]), with beta fitted by regression.

Lee (2023), control variates; with the geometric Asian, D1 of Vazquez-Abad and Dufresne (1998), eq. 4.
A control's mean is that of the simulated scheme. Where the model has a random factor, an option's mean is
taken given that factor, which is exact on any grid. What has no closed form under the model is taken on a
Black-Scholes proxy, which the same Brownian motions drive.

The exception is `european` under local volatility. Its mean is the model's own price of that vanilla, which
the scheme misses by its step bias. The run's check on its steps counts that, with the same beta.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.models.adjoint import Adjoint, Gradient, TermArrays, prefixed
from quietpath.models.black_scholes import BlackScholesModel
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Cube, Vector
from quietpath.planning.case import Case
from quietpath.problem import Problem
from quietpath.products.claims import Claim, Forward, Strip
from quietpath.techniques.pricer import ESTIMATE, Control, Pricer, Sample, Seeds

_KNOWN_MEAN_COST, _CONDITIONAL_MEAN_COST = 0.15, 0.3  # of one control, relative to a plain path


class Controlled(Pricer):
    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.model = model = problem.diffusion
        self.names, claims, case = list(dict.fromkeys(names)), problem.product.controls, problem.case
        self.cost = 1 + len(names) * (_KNOWN_MEAN_COST if model.lognormal else _CONDITIONAL_MEAN_COST)
        on_proxy = [name for name in self.names if _needs_proxy(name, case)]
        self.proxy = BlackScholesModel.proxy_of(model) if on_proxy else None
        if "black_scholes" in names:
            claims = {**claims, "black_scholes": claims.get("geometric") or claims["european"]}
        self.controls = {
            name: Control(claims[name], self.proxy if self.proxy and name in on_proxy else model)
            for name in self.names
            if name in claims
        }
        self.adjoint_controls = {
            name: each for name, each in self.controls.items() if _has_adjoint(each, problem)
        }
        # A barrier that seldom matters leaves all of the error to a few paths, or to none that were seen.
        has_barrier = case.has(ProductTrait.BARRIER) and not case.has(ProductTrait.BREACHED)
        self.is_nearly_european = has_barrier and "european" in self.controls and "european" not in on_proxy

    def value(self, claim: Claim, paths: DiffusionPaths) -> Vector:
        """Return the value of a control's claim on each path."""
        return claim.payoff(paths)

    def _proxy_paths(self, own: DiffusionPaths) -> DiffusionPaths:
        """Return the proxy's paths on the same Brownian motions, which any positions on `own` share too."""
        assert self.proxy
        if "proxy" not in own.memo:
            own.memo["proxy"] = self.proxy.simulate(self.model.proxy_draws(own.draws))
        return own.memo["proxy"]

    def control_rows(self, own: DiffusionPaths) -> list[Vector]:
        paths = {self.model: own}
        if self.proxy:
            paths[self.proxy] = self._proxy_paths(own)
        rows: list[Vector] = []
        for name in self.names:
            if name == "factor":
                assert isinstance(own, GaussianPaths)
                rows.extend(self.model.factor_controls(own.law))
            else:
                control = self.controls[name]
                its_paths = paths[control.model]
                rows.append(self.value(control.claim, its_paths) - control.mean(its_paths))
        return rows

    def terms(self) -> TermArrays:
        return super().terms() | (prefixed("proxy", self.proxy.terms()) if self.proxy else {})

    def pull_back(self, own: DiffusionPaths, seeds: Seeds, gradient: Gradient) -> None:
        adjoint = Adjoint(own, gradient)
        if ESTIMATE in seeds:
            self.pull_back_estimate(seeds[ESTIMATE], adjoint)
        adjoints = {self.model: adjoint}
        for name in (name for name in self.adjoint_controls if name in seeds):
            control = self.controls[name]
            if self.proxy and control.model not in adjoints:
                adjoints[self.proxy] = Adjoint(self._proxy_paths(own), gradient.under("proxy"))
            its_adjoint = adjoints[control.model]
            its_adjoint.seed(control.claim.payoff(its_adjoint.taped), seeds[name])
            control.pull_back_mean(name, -seeds[name], its_adjoint, gradient)
        for each in adjoints.values():
            each.sweep()

    def pull_back_estimate(self, weights: Vector, adjoint: Adjoint) -> None:
        self.problem.product.pull_back(weights, adjoint)

    def sample(self, draws: Cube) -> Sample:
        own = self.model.simulate(draws)
        rows = np.array([self.problem.product.payoff(own), *self.control_rows(own)])
        unexplained, pull_back = self.unexplained(rows[0], own), partial(self.pull_back, own)
        return Sample(rows, rows[0] ** 2, unexplained=unexplained, pull_back=pull_back)

    def unexplained(self, estimate: Vector, own: DiffusionPaths) -> Vector | None:
        """Return how far a barrier option's estimate is from its European control, if it has that one."""
        return (
            np.abs(estimate - self.controls["european"].claim.payoff(own))
            if self.is_nearly_european
            else None
        )


def _has_adjoint(control: Control, problem: Problem) -> bool:
    """Return whether the adjoint sweep can differentiate this control.

    A mean that a volatility surface moves has no adjoint in its quotes, and a mean on several assets has none
    in a factor. Beside a payoff that jumps, a forward on a surface would need a second sweep, which it is not
    worth.
    """
    is_forward = isinstance(control.claim, Forward) and control.model is problem.model
    if problem.case.has_surfaces and not (is_forward and problem.case.has(ProductTrait.LIPSCHITZ)):
        return control.model.lognormal and not problem.request.has_many_risks
    if control.known_mean is not None:
        return True
    return problem.model.assets == 1 and not isinstance(control.claim, Strip)


def _needs_proxy(name: str, case: Case) -> bool:
    """Return whether the named control must be taken on the Black-Scholes proxy.

    Cash dividends spoil every closed form, and the proxy pays none.
    """
    if name == "factor" or (name == "european" and case.has_surfaces):
        return False
    return name == "black_scholes" or case.pays_cash or not case.has_known_carry
