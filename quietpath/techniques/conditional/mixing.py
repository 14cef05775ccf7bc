"""The mixing formula: given the variance path, the jumps or the rate path, the price is Black's.

    E[Black(S M_T, the variance left)]        Lee (2023), examples 2a and 2b

Only the factor is simulated. Its controls are M_T (`underlying`) and the model's own (`factor`).
"""

from collections.abc import Sequence

import numpy as np

from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.conditionally_gaussian import ConditionallyGaussian
from quietpath.models.law import Law
from quietpath.numerics.arrays import Cube, Vector
from quietpath.problem import Problem
from quietpath.techniques.pricer import ESTIMATE, Control, Pricer, Sample, Seeds


def conditional_control_rows(
    names: Sequence[str], law: Law, underlying: Control, given: Vector | None = None
) -> list[Vector]:
    """Return the rows of the named controls for a conditional pricer, each of mean zero.

    `given` is the underlying's mean given whatever is conditioned on, if that is more than the factor.
    """
    model, rows = underlying.model, list[Vector]()
    assert isinstance(model, ConditionallyGaussian)
    for name in names:
        if name == "factor":
            rows.extend(model.factor_controls(law))
            continue
        mean = underlying.known_mean
        if given is None or mean is None:
            given_factor = underlying.claim.expected(model, law)
            given = given_factor if given is None else given
            mean = given_factor if mean is None else mean
        rows.append(given - mean)
    return rows


class Mixing(Pricer):
    cost = 0.9
    smooth = True
    factors_only = True

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.model, self.names = problem.gaussian_model, names
        self.underlying = Control(problem.option.controls["underlying"], self.model)
        if "underlying" in names and self.underlying.known_mean is not None:
            self.adjoint_controls = {"underlying": self.underlying}

    def sample(self, draws: Cube) -> Sample:
        option, paths = self.problem.option, self.model.simulate(draws)  # whose spots are never walked
        law = paths.law

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            adjoint = Adjoint(paths, gradient)
            adjoint.seed(option.expected(self.model, adjoint.taped.law), seeds[ESTIMATE])
            if (weights := seeds.get("underlying")) is not None:
                adjoint.seed(self.underlying.claim.expected(self.model, adjoint.taped.law), weights)
                self.underlying.pull_back_mean("underlying", -weights, adjoint, gradient)
            adjoint.sweep()

        controls = conditional_control_rows(self.names, law, self.underlying)
        return Sample(np.array([option.expected(self.model, law), *controls]), pull_back=pull_back)
