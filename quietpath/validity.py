"""Checks that the code behind a schema does what the schema promises. Only workers have that code.

Without them, a new model or product that broke a promise would get a wrong number with a tight error bar.
"""

from collections.abc import Sequence

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import VEGA_BUCKETS
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.models.conditionally_gaussian import ConditionallyGaussian, IndependentIncrements
from quietpath.models.diffusion import Diffusion
from quietpath.models.jumps import JumpModel
from quietpath.models.model import ALL_ASSETS, Shift
from quietpath.models.square_root import SquareRootModel
from quietpath.numerics.arrays import Cube
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.products.option import ExercisableOption, Option
from quietpath.products.product import Exercisable

# What the code behind a trait must be, for the techniques that rely on the trait to use it.
_INTERFACES: dict[ModelTrait | ProductTrait, type] = {
    ModelTrait.DIFFUSION: Diffusion,
    ModelTrait.SPOTS_ARE_THE_STATE: Diffusion,
    ModelTrait.CONDITIONALLY_GAUSSIAN: ConditionallyGaussian,
    ModelTrait.INDEPENDENT_INCREMENTS: IndependentIncrements,
    ModelTrait.JOINTLY_GAUSSIAN: Diffusion,
    ModelTrait.JUMPS: JumpModel,
    ModelTrait.SQUARE_ROOT_FACTOR: SquareRootModel,
    ProductTrait.OPTION: Option,
    ProductTrait.INTRINSIC_EXERCISE: ExercisableOption,
}
_TRIAL_SHIFT = 0.01
_TRIAL_PATHS = np.arange(4)


def check_promises(problem: Problem) -> None:
    case = problem.case
    if case.early and not isinstance(problem.product, Exercisable):
        message = f"must be european: a {case.product.name} has no exercise value"
        raise InvalidRequestError.at("product.exercise", message)
    if problem.deterministic:  # no technique runs
        return
    for trait, interface in _INTERFACES.items():
        part = problem.model if isinstance(trait, ModelTrait) else problem.product
        if case.has(trait) and not isinstance(part, interface):
            raise TypeError(f"{type(part).__name__} declares {trait.name}, but is no {interface.__name__}")
    if not case.has_proxy:  # or else one of our own kernels walks its paths
        _check_dividends(problem)


def check_greeks(problem: Problem, names: Sequence[str]) -> None:
    """Refuse a vega, rho or theta whose shift the model ignores, since it would come out as exactly 0."""
    if problem.deterministic or problem.case.has_proxy:
        return
    shifts = {
        "vega": Shift(volatility=_TRIAL_SHIFT, asset=ALL_ASSETS),
        VEGA_BUCKETS: Shift(volatility=_TRIAL_SHIFT, asset=ALL_ASSETS),
        "rho": Shift(rate=_TRIAL_SHIFT),
        "theta": Shift(time=_TRIAL_SHIFT * problem.timeline.first_fixed_date),
    }
    for name in shifts.keys() & names:
        if np.array_equal(_trial_paths(problem.shifted(shifts[name])), _trial_paths(problem)):
            field = name if name == VEGA_BUCKETS else "greeks"
            raise InvalidRequestError.at(field, f"{name} does not serve {problem.case}; leave it out")


def _check_dividends(problem: Problem) -> None:
    if not problem.case.pays_cash:
        return
    drops = -np.diff(_trial_paths(problem), axis=0)[problem.model.dividend > 0]
    if not np.any(drops > 0):
        raise TypeError(f"{type(problem.model).__name__} takes cash dividends, but its spots do not drop")


def _trial_paths(problem: Problem) -> Cube:
    return problem.model.simulate(problem.draws(Stream.PILOT, _TRIAL_PATHS)).log_spot
