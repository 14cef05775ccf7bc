"""The mixing formula: given the variance path, the jumps or the rate path, the price is Black's.

    E[Black(S M_T, the variance left)]        Lee (2023), examples 2a and 2b

Only the factor is simulated. Its controls are M_T (`underlying`) and the model's own (`factor`).
"""

from collections.abc import Sequence

import numpy as np

from quietpath.models.base import Law, Model
from quietpath.numerics.arrays import Cube, Vector
from quietpath.problem import Problem
from quietpath.techniques.pricers import Control, Pricer, Sample


def conditional_controls(
    model: Model, law: Law, names: Sequence[str], underlying: Control, given: Vector | None = None
) -> list[Vector]:
    """`given` is the underlying's mean given whatever is conditioned on, if that is more than the factor."""
    rows: list[Vector] = []
    for name in names:
        if name == "factor":
            rows.extend(model.factor_controls(law))
        else:
            known = underlying.known_mean
            given_factor = underlying.claim.expected(model, law) if given is None or known is None else known
            rows.append(
                (given_factor if given is None else given) - (given_factor if known is None else known)
            )
    return rows


class Mixing(Pricer):
    cost = 0.9
    smooth = True
    differentiable = False

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.names, self.factors = names, self.model.factors - 1
        self.underlying = Control(self.product.relatives["underlying"], self.model)

    def sample(self, draws: Cube) -> Sample:
        law = self.model.law(draws, slice(None), self.model.today(draws.shape[2])[-1])
        controls = conditional_controls(self.model, law, self.names, self.underlying)
        return Sample(np.array([self.product.expected(self.model, law), *controls]))
