"""Fitting the parameters of Heston, Merton or Bates to a surface, by SciPy's least squares. It minimises

    the sum over the quotes of  ((model volatility - quoted volatility) / tolerance)^2

A tolerance is the same for all, but for a share of any spread. A few starts are each taken a few steps, and
the best of them is taken to the end. The Fourier rule is then checked against a finer one, which takes its
place if the two differ.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize

from quietpath.calibration.fourier import FourierPrices
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import ImpliedSurface
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.black import deviation_vega, implied_deviation

# Wide enough for any market, and within what a request may hold.
RANGES = {
    "v0": (1e-6, 25.0),
    "kappa": (1e-3, 100.0),
    "theta": (1e-6, 25.0),
    "xi": (1e-3, 20.0),
    "rho": (-0.999, 0.999),
    "volatility": (1e-3, 5.0),
    "jump_intensity": (1e-4, 50.0),
    "jump_mean": (-3.0, 1.0),
    "jump_volatility": (1e-3, 2.0),
}
_MODEL_MISS = (
    0.005  # of a volatility: about what so few parameters miss a real surface by, whatever its spreads
)
_NOISE_OF_A_SPREAD = 0.2  # as in the fit of a local volatility
_BUMP = 1e-7  # of a parameter or its log, for the Jacobian
_AT_A_LIMIT = 1e-3  # the same, from an end of its range
_FIRST_STEPS, _MOST_STEPS, _CLOSE_ENOUGH = 6, 200, 1e-7  # the last, of the sum of squares
_RULE_ERROR, _MOST_DOUBLINGS = 2e-5, 3  # in volatility, as a root mean square; and of the rule's fineness
_LEAST_PRICE = 1e-12  # of the forward; below it, a Fourier price is rounding
_SPEEDS = 1.0, 6.0  # kappa, at the starts
_JUMPS = (0.2, 1.0), (2.0, 0.3)  # at the starts: a year's jumps, and their size in yearly deviations


class Fit(NamedTuple):
    parameters: dict[str, float]
    volatilities: Vector
    at_a_limit: list[str]  # the parameters that ended at an end of their range


class _Problem:
    """One asset's least squares. Its unknowns are the free parameters, in logs if they are positive."""

    def __init__(
        self, quotes: ImpliedSurface, forward: ForwardCurve, names: Sequence[str], held: dict[str, float]
    ) -> None:
        self.quotes, self.held, self.free = quotes, held, [name for name in names if name not in held]
        self.log_strikes, self.at_the_money = quotes.log_moneyness(forward), quotes.at_the_money(forward)
        self.root_times = np.sqrt(quotes.expiries[quotes.expiry_of])
        self.tolerances = np.hypot(_MODEL_MISS, _NOISE_OF_A_SPREAD * quotes.spreads)
        self.is_a_log = np.array([RANGES[name][0] > 0 for name in self.free], bool)
        self.bounds = [self.unknowns({name: RANGES[name][end] for name in self.free}) for end in (0, 1)]

    def rule(self, fineness: float) -> FourierPrices:
        return FourierPrices(self.quotes, self.log_strikes, self.at_the_money, fineness)

    def unknowns(self, parameters: dict[str, float]) -> Vector:
        values = np.array([np.clip(parameters[name], *RANGES[name]) for name in self.free])
        return np.where(self.is_a_log, np.log(np.abs(values) + ~self.is_a_log), values)

    def parameters(self, unknowns: Matrix) -> dict[str, Matrix]:
        """Return the parameters of each row of unknowns, as columns."""
        values = np.where(self.is_a_log, np.exp(unknowns), unknowns)
        held = {name: np.full((len(unknowns), 1), value) for name, value in self.held.items()}
        return held | {name: values[:, [place]] for place, name in enumerate(self.free)}

    def volatilities(self, prices: Vector) -> Vector:
        return implied_deviation(np.maximum(prices, _LEAST_PRICE), np.exp(self.log_strikes)) / self.root_times

    def solved(
        self, rule: FourierPrices, start: Vector, steps: int, checkpoint: Callable[[], None]
    ) -> tuple[float, Vector]:
        """Return the sum of squares and the unknowns that some steps reach."""

        def misses(unknowns: Vector) -> Vector:
            checkpoint()
            [prices] = rule(self.parameters(unknowns[None]))
            return (self.volatilities(prices) - self.quotes.volatilities) / self.tolerances

        def slopes(unknowns: Vector) -> Matrix:
            prices, *bumped = rule(self.parameters(unknowns + _BUMP * np.eye(1 + start.size, start.size, -1)))
            deviations = self.volatilities(prices) * self.root_times
            vegas = deviation_vega(np.exp(self.log_strikes), deviations) * self.root_times
            is_priced = prices > _LEAST_PRICE / _BUMP**0.5
            return (
                (bumped - prices) * is_priced / (_BUMP * np.maximum(vegas, _LEAST_PRICE) * self.tolerances)
            ).T

        if not start.size:
            return 0.0, start
        inside = np.clip(start, *self.bounds)
        found = optimize.least_squares(
            misses, inside, slopes, self.bounds, ftol=_CLOSE_ENOUGH, max_nfev=steps
        )
        return found.cost, found.x

    def starts(self) -> list[Vector]:
        """Return starts with the surface's own levels and sign of skew, and a few speeds and jumps."""
        first, last = self.at_the_money[[0, -1]]
        excess = self.quotes.volatilities - self.at_the_money[self.quotes.expiry_of]
        side = 1.0 if excess @ self.log_strikes > 0 else -1.0
        starts = [
            {"v0": first**2, "kappa": speed, "theta": last**2, "xi": 2 * last * speed**0.5, "rho": side / 2}
            | {"volatility": 0.8 * first, "jump_intensity": jumps, "jump_mean": side * size * last / 2}
            | {"jump_volatility": size * last / 2}
            for speed, (jumps, size) in product(_SPEEDS, _JUMPS)
        ]
        return list(np.unique([self.unknowns(each) for each in starts], axis=0))


def fit(
    quotes: ImpliedSurface,
    forward: ForwardCurve,
    names: Sequence[str],
    held: dict[str, float],
    checkpoint: Callable[[], None],
) -> Fit:
    """Return the named parameters that fit the quotes best, with some of them `held`."""
    problem = _Problem(quotes, forward, names, held)
    rule = problem.rule(1)
    tried = [problem.solved(rule, start, _FIRST_STEPS, checkpoint) for start in problem.starts()]
    _, unknowns = min(tried, key=lambda each: each[0])
    for doublings in range(1, _MOST_DOUBLINGS + 1):
        _, unknowns = problem.solved(rule, unknowns, _MOST_STEPS, checkpoint)
        finer, parameters = problem.rule(2**doublings), problem.parameters(unknowns[None])
        coarse, fine = (problem.volatilities(each(parameters)[0]) for each in (rule, finer))
        if np.sqrt(np.mean((fine - coarse) ** 2)) < _RULE_ERROR:
            break
        rule = finer
    is_at_a_limit = np.abs(unknowns - problem.bounds).min(axis=0) < _AT_A_LIMIT
    return Fit(
        parameters={name: parameters[name].item() for name in names},
        volatilities=fine,
        at_a_limit=[name for name, is_at_one in zip(problem.free, is_at_a_limit, strict=True) if is_at_one],
    )
