"""Control variates: Y - beta (C - E[C]), with beta fitted by regression.

Lee (2023), control variates; with the geometric Asian, D1 of Vazquez-Abad and Dufresne (1998), eq. 4.
A control's mean is always that of the simulated scheme. Where the model has a random factor, an option's
mean is taken given that factor, which is exact on any grid.
"""

from collections.abc import Sequence

import numpy as np

from quietpath.models.base import Paths
from quietpath.models.black_scholes import BlackScholes
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Hypercube, Vector
from quietpath.problem import Problem
from quietpath.techniques.pricers import Control, Pricer, Sample


class Controlled(Pricer):
    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.cost = 1 + len(names) * (0.15 if self.model.gaussian else 0.3)
        self.names, relatives = list(dict.fromkeys(names)), self.product.relatives
        # Cash dividends spoil every closed form, so the controls then live on a twin that pays none.
        self.twin = (
            BlackScholes.twin_of(self.model) if self.model.pays_cash or "black_scholes" in names else None
        )
        home = self.twin if self.twin and self.model.pays_cash else self.model
        controls = {name: Control(relatives[name], home) for name in names if name in relatives}
        if self.twin and "black_scholes" in names:
            controls["black_scholes"] = Control(
                relatives.get("geometric") or relatives["european"], self.twin
            )
        self.controls = controls

    def control_rows(self, own: Paths) -> list[Vector]:
        paths = {self.model: own}
        if self.twin:
            paths[self.twin] = self.twin.simulate(self.model.spot_draws(own.draws))
        rows: list[Vector] = []
        for name in self.names:
            if control := self.controls.get(name):
                rows.append(control.claim.payoff(paths[control.model]) - control.mean(paths[control.model]))
            else:
                rows.extend(self.model.factor_controls(own.law))
        return rows

    def sample(self, draws: Cube) -> Sample:
        own = self.model.simulate(draws)
        rows = [self.product.payoff(own), *self.control_rows(own)]

        def derivatives(tangents: Tangents) -> Hypercube:
            claims = [self.product, *(self.controls[name].claim for name in self.names)]
            return np.stack([claim.derivatives(own, tangents) for claim in claims], axis=2)

        return Sample(np.array(rows), rows[0] ** 2, derivatives=derivatives, paths=own)
