"""Control variates: Y - beta (C - E[C]), with beta fitted by regression.

Lee (2023), control variates; with the geometric Asian, D1 of Vazquez-Abad and Dufresne (1998), eq. 4.
A control's mean is always that of the simulated scheme. Where the model has a random factor, an option's
mean is taken given that factor, which is exact on any grid.
"""

from collections.abc import Sequence

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.models.black_scholes import BlackScholesModel
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Hypercube, Vector
from quietpath.problem import Problem
from quietpath.techniques.pricer import Control, Pricer, Sample

_KNOWN_MEAN_COST, _CONDITIONAL_MEAN_COST = 0.15, 0.3  # of one control, relative to a plain path


class Controlled(Pricer):
    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.model = model = problem.gaussian_model
        self.names, claims = list(dict.fromkeys(names)), problem.product.controls
        self.cost = 1 + len(names) * (_KNOWN_MEAN_COST if model.lognormal else _CONDITIONAL_MEAN_COST)
        needs_twin = model.pays_cash or "black_scholes" in names
        self.twin = BlackScholesModel.twin_of(model) if needs_twin else None
        # Cash dividends spoil every closed form, so the controls then live on the twin, which pays none.
        home = self.twin if self.twin and model.pays_cash else model
        controls = {name: Control(claims[name], home) for name in names if name in claims}
        if self.twin and "black_scholes" in names:
            controls["black_scholes"] = Control(claims.get("geometric") or claims["european"], self.twin)
        self.controls = controls
        # A barrier that seldom matters leaves all of the error to a few paths, or to none that were seen.
        has_barrier = problem.case.has(ProductTrait.BARRIER) and not problem.case.has(ProductTrait.BREACHED)
        self.is_nearly_european = has_barrier and "european" in controls and not model.pays_cash

    def control_rows(self, own: GaussianPaths) -> list[Vector]:
        paths = {self.model: own}
        if self.twin:
            paths[self.twin] = self.twin.simulate(self.model.twin_draws(own.draws))
        rows: list[Vector] = []
        for name in self.names:
            if name == "factor":
                rows.extend(self.model.factor_controls(own.law))
            else:
                control = self.controls[name]
                rows.append(control.claim.payoff(paths[control.model]) - control.mean(paths[control.model]))
        return rows

    def sample(self, draws: Cube) -> Sample:
        own = self.model.simulate(draws)
        rows = [self.problem.product.payoff(own), *self.control_rows(own)]

        def derivatives(tangents: Tangents) -> Hypercube:
            claims = [self.problem.option, *(self.controls[name].claim for name in self.names)]
            return np.stack([claim.derivatives(own, tangents) for claim in claims], axis=2)

        unexplained = None
        if self.is_nearly_european:
            unexplained = np.abs(rows[0] - self.controls["european"].claim.payoff(own))
        return Sample(
            np.array(rows), rows[0] ** 2, unexplained=unexplained, derivatives=derivatives, paths=own
        )
