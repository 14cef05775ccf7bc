"""Every first-order sensitivity from one reverse sweep (Giles and Glasserman 2006; Savine 2018).

    the sensitivity in an input = the sum over the terms of  the term's adjoint x its slope in that input

What is swept is the technique's own estimate, less beta x its controls. Their derivatives have mean zero too,
whatever beta is, so it is fitted once, on other paths. The adjoints are summed over groups of paths, and each
slice takes those sums to the market (jacobian.py). The scatter of the groups gives each output its error.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.numerics.philox import Stream
from quietpath.numerics.regression import least_squares
from quietpath.problem import Problem
from quietpath.risk.finite_differences import has_steady_vega
from quietpath.risk.jacobian import Jacobian
from quietpath.techniques.pricer import MARTINGALE, Build, Pricer

_PILOT_PATHS = 1024


def has_adjoint(problem: Problem) -> bool:
    """Return whether a reverse sweep can pass through both the problem's product and its model."""
    return model_has_adjoint(problem) and _as_first_answered(_product_has_adjoint, problem)


def model_has_adjoint(problem: Problem) -> bool:
    return _as_first_answered(_model_has_adjoint, problem)


def _as_first_answered(question: Callable[[Problem], bool], problem: Problem) -> bool:
    """Return the answer to `question` on the first time grid that it was asked of.

    The grid that prices is asked first, and its answer holds for those that check it.
    """
    key = question, id(problem.request), problem.case.resolution
    return problem.model.calibrations.once(key, lambda: question(problem))


def _product_has_adjoint(problem: Problem) -> bool:
    return problem.case.has(ProductTrait.ADJOINT) and problem.product.has_adjoint(problem.model)


def _model_has_adjoint(problem: Problem) -> bool:
    case = problem.case
    if problem.deterministic or not case.has(ModelTrait.ADJOINT):
        return False
    # The inverse correlation gives the correlation's own adjoint, and the likelihood ratio at a jump.
    needs_an_inverse = "sensitivities" in case.request.risks or not case.has(ProductTrait.LIPSCHITZ)
    if needs_an_inverse and not case.has_invertible_correlation:
        return False
    return problem.diffusion.has_adjoint and has_steady_vega(problem)


class Sweep:
    """The named first-order Greeks of a pricer, which `build` makes again in any bumped market."""

    def __init__(self, pricer: Pricer, build: Build, names: Sequence[str]) -> None:
        pricer.expect_derivatives()
        self.pricer, self.problem, self.terms = pricer, pricer.problem, pricer.terms()
        self.jacobian = Jacobian(self.problem, names, lambda bumped: build(bumped).terms())
        # The row of each control that is swept with the estimate.
        self.controls = {name: 1 + pricer.control_names.index(name) for name in pricer.adjoint_controls}
        # The rows of the controls whose mean is zero on any time grid.
        rows = enumerate(pricer.control_names, 1)
        self.exact_rows = [row for row, name in rows if name not in pricer.controls_off_the_grid]
        # A martingale is swept by itself, since its slopes suit some outputs and not others.
        self.has_martingale = MARTINGALE in pricer.names

    @cached_property
    def beta(self) -> dict[str, float]:
        """Return the nonzero coefficients of the swept controls, by name, fitted on a pilot run.

        The fit takes mean squares about zero, so that a control which these paths leave constant gets none.
        """
        if not self.controls:
            return {}
        draws = self.problem.draws(Stream.PILOT, np.arange(min(_PILOT_PATHS, self.problem.block_paths)))
        estimate, *controls = self.pricer.sample(self.pricer.own_rows(draws)).rows[
            [0, *self.controls.values()]
        ]
        beta = least_squares(np.array(controls), estimate - estimate.mean())
        return {name: each for name, each in zip(self.controls, beta.tolist(), strict=True) if each}
