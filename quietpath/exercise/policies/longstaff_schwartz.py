"""Learning a policy by backward regression on simulated paths.

    Y(n) = discounted V(n + 1) - H(n)        C(n) = the regression of Y(n) on the features
    V(n) = g(n) where g(n) >= C(n); elsewhere Y(n) for Longstaff and Schwartz (2001), who regress the
           realised cash flow, and C(n) for Tsitsiklis and Van Roy (2001)

With a hedging basis, H(n) is the martingale increment that best explains V(n + 1); otherwise it is zero.
Subtracting it as we go back takes most of the noise out of the policy too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from quietpath.artifacts.artifact import Arrays
from quietpath.exercise.bases.basis import Basis, HedgingBasis, combined
from quietpath.exercise.policies.hedge_regression import PATHS_PER_COEFFICIENT, fit_hedge
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.normal import cdf
from quietpath.numerics.philox import Stream, normals
from quietpath.numerics.regression import least_squares
from quietpath.pauses import pause_point

_CHUNK = 4096
_FIT_NANOSECONDS = 1500  # counted, for one training path and date
# The martingale's regression is the costly one, and its noise costs only variance. So it takes half of the
# paths, or as many as hold this number that end in the money.
_PAYING_PATHS = 11_000
_DISPERSION = 0.12  # terminal deviations, or shares of a factor: about as far as a Greek's bumps go


def training_paths(
    bermudan: StoppingProblem, count: int, dispersed: bool, checkpoint: Callable[[], None]
) -> list[Trajectory]:
    """Simulate `count` training paths, and return them in chunks.

    Paths from `dispersed` spots and factors teach the fit about nearby requests and the bumps of Greeks. Far
    out of the money they also spread towards it. A fit that has seen no path pay makes a wild martingale.
    """
    problem, model, chunks = bermudan.problem, bermudan.model, []
    size = min(problem.regression_block_paths, _CHUNK)
    for start in range(0, count, size):
        checkpoint()
        paths = np.arange(start, min(start + size, count))
        state = bermudan.today(paths.size)
        if dispersed:
            offsets = normals(problem.request.seed, Stream.TUNING, paths, bermudan.model_rows + 1)
            of_spots, [outwards], of_factors = np.split(offsets, [model.assets, model.assets + 1])
            state[: model.assets] += _DISPERSION * model.terminal_deviation[:, None] * of_spots
            state[: model.assets] += np.outer(bermudan.towards_the_money, cdf(outwards))
            state[model.assets : bermudan.model_rows] *= np.exp(_DISPERSION * of_factors)
        chunk = bermudan.simulate(problem.draws(Stream.TRAINING, paths), 0, state)
        chunks.append(chunk if chunk.drift is None else replace(chunk, paths=None))  # its law says enough
    return chunks


class Regression(Policy):
    """A fitted policy and, with a hedging basis, a martingale."""

    def __init__(self, basis: Basis, arrays: Arrays) -> None:
        super().__init__(basis.bermudan)
        self.basis, self.arrays, self.cost = basis, arrays, basis.cost

    @property
    def training_cost(self) -> float:
        return _FIT_NANOSECONDS * self.bermudan.training_paths * self.bermudan.last

    def on(self, bermudan: StoppingProblem) -> "Regression":
        return Regression(self.basis.on(bermudan), self.arrays)

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        return np.maximum(self.basis.fitted(self.arrays["policy"][date], date, state), self.basis.floor)

    def holding_value(self, date: int, state: Matrix) -> Vector:
        return self.basis.fitted(self.arrays["holding"][date], date, state)

    def rival(self) -> "Regression":
        """Return a second policy to check this one against: the fit that was made beside the martingale."""
        return Regression(self.basis, self.arrays | {"policy": self.arrays["holding"]})

    def is_martingale_in(self, bermudan: StoppingProblem) -> bool:
        return isinstance(self.basis, HedgingBasis) and self.bermudan.model is bermudan.model

    def increments(self, trajectory: Trajectory) -> Matrix:
        assert isinstance(self.basis, HedgingBasis)
        hedges = self.arrays["hedge"][trajectory.first :]
        return np.array([self.basis.hedged(hedges[n], trajectory, n) for n in trajectory.periods])


def fit(
    basis: Basis, realised: bool, count: int, checkpoint: Callable[[], None], lent: Arrays | None = None
) -> Arrays:
    """Fit a policy by backward regression on `count` paths, and return its coefficients by date.

    `realised` chooses Longstaff and Schwartz's rule over Tsitsiklis and Van Roy's.

    Given a neighbour's fit, its martingale is kept, which saves most of the work, and only the policy is
    fitted afresh: a borrowed policy loses 0.15% of a max-call to one point of volatility.
    """
    bermudan = basis.bermudan
    chunks = training_paths(bermudan, count, isinstance(basis, HedgingBasis), checkpoint)
    values = [chunk.payoffs[-1] for chunk in chunks]
    paying = np.cumsum([np.count_nonzero(value) for value in values])
    some = slice(max(1 + int(np.searchsorted(paying, _PAYING_PATHS)), len(chunks) // 2))
    rows: dict[str, list] = {"policy": [], "holding": [], "hedge": []}
    for date in range(bermudan.last - 1, -1, -1):
        checkpoint()
        values = [chunk.held(date, value) for chunk, value in zip(chunks, values, strict=True)]
        live = [basis.live_paths(chunk.states[date]) for chunk in chunks]
        states = [chunk.states[date][:, own] for chunk, own in zip(chunks, live, strict=True)]
        payoffs = [chunk.payoffs[date, own] for chunk, own in zip(chunks, live, strict=True)]
        targets = [value[own] for value, own in zip(values, live, strict=True)]
        features = [basis.features(date, state) for state in states]
        if isinstance(basis, HedgingBasis):
            hedges = [basis.hedges(chunk, date) for chunk in chunks]
            if lent:  # counted from maturity, since a neighbour may have a few more dates
                hedge, holding = (lent[name][date - bermudan.last] for name in ("hedge", "holding"))
            else:
                hedge, holding = fit_hedge(
                    features[some], hedges[some], targets[some], basis.least_ridge, checkpoint
                )
            rows["hedge"].append(hedge)
            rows["holding"].append(holding)
            targets = [target - combined(hedge, *each) for target, each in zip(targets, hedges, strict=True)]

        design, target = np.concatenate(features, axis=1), np.concatenate(targets)
        payoff = np.concatenate(payoffs)
        asked = np.concatenate(
            [bermudan.worth_exercising(date, *each) for each in zip(states, payoffs, strict=True)]
        )
        used = _enough(asked if realised else np.ones_like(asked), target, len(design))
        pause_point()
        used_design = design if used.all() else design.compress(used, axis=1)
        coefficients = least_squares(used_design, target[used], careful=not isinstance(basis, HedgingBasis))
        rows["policy"].append(coefficients)

        continuation = np.maximum(coefficients @ design, basis.floor)
        value = np.where(asked & (payoff >= continuation), payoff, target if realised else continuation)
        by_chunk = np.split(value, np.cumsum([each.size for each in targets])[:-1])
        for of_all, own, of_own in zip(values, live, by_chunk, strict=True):
            of_all[own] = of_own
    return {name: np.array(by_date[::-1]) for name, by_date in rows.items()}


def _enough(used: Array, target: Vector, coefficients: int) -> Array:
    """Return the paths to regress on: those `used`, and if they are too few, the most valuable ones too."""
    needed = PATHS_PER_COEFFICIENT * coefficients
    if used.sum() >= needed:
        return used
    return used | (target >= np.sort(target)[max(target.size - needed, 0)])
