"""Control variates: Y - beta (C - E[C]), with beta fitted by regression on the same paths.

Lee (2023), control variates; with the geometric Asian, D1 of Vazquez-Abad and Dufresne (1998), eq. 4.
"""

from collections.abc import Sequence

import numpy as np

from quietpath.numerics.arrays import Cube
from quietpath.problem import Problem
from quietpath.techniques.pricers import Pricer, Sample


class Controlled(Pricer):
    cost = 1.3

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.claims = [self.product.relatives[name] for name in names]
        law = self.model.law(np.zeros((problem.steps, problem.factors, 1)), slice(None), None)
        self.means = [claim.expected(self.model, law) for claim in self.claims]

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        payoff = self.product.payoff(paths)
        controls = [claim.payoff(paths) - mean for claim, mean in zip(self.claims, self.means, strict=True)]
        return Sample(np.array([payoff, *controls]), paths, payoff**2)
