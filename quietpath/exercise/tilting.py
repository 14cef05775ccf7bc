"""Importance sampling for early exercise: step with density f(x, y) J(y) / E[J], for a fitted J >= 0.

Juneja and Kalra (2009), eqs. 54-56. J is a non-negative sum of `Exponentials`, so that density is a mixture
of lognormals, and the likelihood ratio of a step is E[J] / J(y).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from quietpath.artifacts.artifact import Arrays
from quietpath.exercise.bermudan import Bermudan, Trajectory
from quietpath.exercise.exponential import Exponentials
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.normal import cdf

_BUMPS = 14


def dictionary(bermudan: Bermudan, state: Matrix) -> Exponentials:
    """Bumps across the range of the states, along each direction in which the value may rise."""
    assets = bermudan.model.assets
    if bermudan.combine == "geometric":
        directions = bermudan.weights[None]
    else:
        holdings = bermudan.weights * np.exp(bermudan.model.log_spot)
        directions = (holdings / np.abs(holdings).sum())[None]
        if bermudan.combine != "sum":  # each asset, alone and against the others
            against = [np.eye(assets) - share / assets for share in ([0, 0.35, 0.7] if assets <= 10 else [0])]
            directions = np.vstack([directions, *against])
    along = directions @ state[:assets]
    mean, deviation = along.mean(axis=1), along.std(axis=1) + 1e-6
    count = _BUMPS if len(directions) == 1 else 4 if assets <= 10 else 1
    shapes = [(0.0, slope, 0.0) for slope in (-1.5, -0.7, 0.7, 1.5)]  # centre, slope and curvature
    shapes += [
        (centre, 0.0, 1 / width**2)
        for centre in np.linspace(-4, 4, count)
        for width in (0.6, 1.3)[count < _BUMPS :]
    ]
    centre, slope, curvature = np.array(shapes).T[:, :, None]
    offsets, slopes, curvatures = -(mean + centre * deviation), slope / deviation, curvature / deviation**2
    return Exponentials.of(
        np.tile(directions, (len(shapes), 1)), offsets.ravel(), slopes.ravel(), curvatures.ravel()
    )


def non_negative_fit(
    functions: Exponentials, state: Matrix, target: Vector, weights: Vector | float
) -> Vector:
    design = functions.at(state) * weights
    norms = np.linalg.norm(design, axis=1) + 1e-150
    design /= norms[:, None]
    triangle = linalg.cholesky(design @ design.T + 1e-10 * np.eye(len(design)))
    reduced = linalg.solve_triangular(triangle, design @ (target * weights), trans="T")
    return optimize.nnls(triangle, reduced, maxiter=50 * len(design))[0] / norms


def fit_tilt(
    bermudan: Bermudan,
    states: Cube,
    values: Matrix,
    papers: Exponentials | None,
    checkpoint: Callable[[], None],
) -> Arrays:
    """Fit J to `values` [date, path]: on the paper's functions, or else on a dictionary for each date."""
    fits = []
    for date in range(bermudan.last, 0, -1):
        checkpoint()
        state, target = states[date], values[date]
        typical = max(target.mean(), 1e-12)
        functions = papers or dictionary(bermudan, state)
        # The sampling variance is about E[(J - fit)^2 / fit], so errors count for more where J is small.
        # Cash flows are too noisy to say where that is, but a first fit to them can.
        smooth = non_negative_fit(functions, state, target, 1.0) @ functions.at(state) if papers else target
        sizes = non_negative_fit(functions, state, target, (np.maximum(smooth, 0) + 0.03 * typical) ** -0.5)
        rows = np.column_stack([sizes, functions.packed()])[sizes > 0]
        if papers and date == bermudan.last:  # of the products of assets, keep those of use here: 6.3.2
            single = np.count_nonzero(papers.directions, axis=1) <= 1
            papers = Exponentials.unpack(papers.packed()[single | (sizes > 0)])
        floor = np.zeros((1, rows.shape[1]))  # a constant, which bounds the likelihood ratio
        floor[0, 0] = typical * (1e-9 if papers else 0.003)
        fits.append(np.vstack([floor, rows]))
    width = max(map(len, fits))
    return {"tilt": np.array([np.pad(rows, ((0, width - len(rows)), (0, 0))) for rows in fits[::-1]])}


class Tilt:
    def __init__(self, bermudan: Bermudan, arrays: Arrays) -> None:
        self.bermudan = bermudan
        fits = [rows[rows[:, 0] > 0] for rows in arrays["tilt"][len(arrays["tilt"]) - bermudan.last :]]
        self.sizes = [rows[:, :1] for rows in fits]
        self.functions = [Exponentials.unpack(rows[:, 1:]) for rows in fits]
        self.cost = 80.0 + 12 * max(map(len, fits))

    def apply(self, draws: Cube, picks: Matrix) -> tuple[Cube, Matrix]:
        """The draws under which plain simulation follows the tilted law; the likelihood ratio by date.

        `picks` are further normals, [period, path], that choose among the mixture's components.
        """
        bermudan, count = self.bermudan, draws.shape[2]
        draws, ratios = draws.copy(), np.ones((bermudan.last + 1, count))
        state, uniforms = bermudan.model.today(count), cdf(picks)
        for date in range(bermudan.last):
            state, ratio = self._step(date, state, draws[bermudan.steps(date)], uniforms[date])
            ratios[date + 1] = ratios[date] * ratio
        return draws, ratios

    def _step(self, date: int, state: Matrix, draws: Cube, uniform: Vector) -> tuple[Matrix, Vector]:
        """Take a plain step, then move `draws` in place along the chosen component's direction."""
        bermudan, functions, sizes = self.bermudan, self.functions[date], self.sizes[date]
        model, paths = bermudan.model, np.arange(uniform.size)
        lean = self._lean_factor(date, state, draws)
        plain: Trajectory = bermudan.simulate(draws, date, state)
        mean, variance = bermudan.conditional(plain, 0, functions.directions)
        shares = np.cumsum(sizes * functions.expected(mean, variance), axis=0)
        chosen = np.sum(shares[:-1] < uniform * shares[-1], axis=0)

        direction, (offset, slope, curvature) = functions.directions[chosen].T, functions.terms[chosen].T
        mean, variance = mean[chosen, paths], np.broadcast_to(variance, shares.shape)[chosen, paths]
        surprise = np.sum(direction * plain.states[1, : model.assets], axis=0) - mean
        root = np.sqrt(1 + curvature * variance)
        # y moves to its tilted mean and deviation. This is that move, over the variance of y.
        push = (slope - curvature * (mean + offset)) / root**2 - surprise * curvature / (root * (1 + root))
        moved = model.nudge(draws, bermudan.steps(date), state, direction * push)
        state = plain.states[1]
        state[: model.assets] += moved
        return state, lean * shares[-1] / (sizes[:, 0] @ functions.at(state))

    def _lean_factor(self, date: int, state: Matrix, draws: Cube) -> Vector | float:
        """The mixture tilts only the spot's own noise. Where the factor moves the spot too, shift its
        draws in place up the slope of log J. Returns that shift's likelihood ratio."""
        model, functions = self.bermudan.model, self.functions[date]
        if model.gaussian or not model.spot_loading[-1]:
            return 1.0
        variance = model.variance[self.bermudan.steps(date)]
        width = np.sqrt(variance.sum()) + 1e-9
        high, low = (self.sizes[date][:, 0] @ functions.at(state + side * width) for side in (1, -1))
        shift = model.spot_loading[-1] * np.sqrt(variance) * np.clip(np.log(high / low) / 2, -2, 2) / width
        draws[:, -1] += shift
        return np.exp(np.sum(shift * (shift / 2 - draws[:, -1]), axis=0))
