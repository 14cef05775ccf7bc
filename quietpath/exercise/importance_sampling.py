"""Importance sampling for early exercise: step with density f(x, y) J(y) / E[J], for a fitted J >= 0.

Juneja and Kalra (2009), eqs. 54-56. J is a non-negative sum of `Exponentials`, so that density is a mixture
of lognormals, and the likelihood ratio of a step is E[J] / J(y).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize

from quietpath.artifacts.artifact import Arrays
from quietpath.exercise.bases.juneja_kalra import Exponentials
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.normal import cdf

# The dictionary, in deviations of the states along each direction.
_RAMPS = (-1.5, -0.7, 0.7, 1.5)  # slopes of plain exponentials, for a value that keeps rising
_BUMP_RANGE = 4
_NARROW, _WIDE = 0.6, 1.3
_BUMPS_ALONE, _BUMPS_EACH = 14, 4  # along a single direction; and along each of several
_FEW_ASSETS = 10  # with more, each has one direction and one bump, or the fit would be too large
_AGAINST_OTHERS = (0, 0.35, 0.7)  # how much of the assets' mean is taken off one asset

_LEAST_WEIGHED = 0.03  # of a typical value: smaller values count no more than this one
_FLOOR, _PAPERS_FLOOR = 0.003, 1e-9  # of a typical value: a constant in J, which bounds the likelihood ratio
_MOST_LEAN = 2  # deviations
_STEP_NANOSECONDS, _COMPONENT_NANOSECONDS = 80.0, 12  # counted


def _directions(bermudan: BermudanOption) -> Matrix:
    """Return the directions in the log spots along which the value may rise."""
    if bermudan.geometric:
        return bermudan.weights[None]
    holdings, assets = bermudan.weights * np.exp(bermudan.model.log_spot), bermudan.model.assets
    together = (holdings / np.abs(holdings).sum())[None]
    if not bermudan.rainbow:
        return together
    shares = _AGAINST_OTHERS if assets <= _FEW_ASSETS else (0,)
    return np.vstack([together, *(np.eye(assets) - share / assets for share in shares)])


def dictionary(bermudan: BermudanOption, state: Matrix) -> Exponentials:
    """Return plain exponentials, and Gaussian bumps across the range of the states, along each direction."""
    directions, assets = _directions(bermudan), bermudan.model.assets
    along = directions @ state[:assets]
    mean, deviation = along.mean(axis=1), along.std(axis=1) + 1e-6
    if len(directions) == 1:
        count, widths = _BUMPS_ALONE, [_NARROW, _WIDE]
    else:
        count, widths = _BUMPS_EACH if assets <= _FEW_ASSETS else 1, [_WIDE]
    shapes = [(0.0, slope, 0.0) for slope in _RAMPS]  # centre, slope and curvature
    for centre in np.linspace(-_BUMP_RANGE, _BUMP_RANGE, count):
        shapes += [(centre, 0.0, 1 / width**2) for width in widths]
    centres, slopes, curvatures = np.array(shapes).T[:, :, None]
    return Exponentials.of(
        directions=np.tile(directions, (len(shapes), 1)),
        offset=-(mean + centres * deviation).ravel(),
        slope=(slopes / deviation).ravel(),
        curvature=(curvatures / deviation**2).ravel(),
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
    bermudan: BermudanOption,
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
        sizes = non_negative_fit(
            functions, state, target, (np.maximum(smooth, 0) + _LEAST_WEIGHED * typical) ** -0.5
        )
        rows = np.column_stack([sizes, functions.packed()])[sizes > 0]
        if papers and date == bermudan.last:  # of the products of assets, keep those of use here: 6.3.2
            single = np.count_nonzero(papers.directions, axis=1) <= 1
            papers = Exponentials.unpack(papers.packed()[single | (sizes > 0)])
        floor = np.zeros((1, rows.shape[1]))
        floor[0, 0] = typical * (_PAPERS_FLOOR if papers else _FLOOR)
        fits.append(np.vstack([floor, rows]))
    width = max(map(len, fits))
    return {"tilt": np.array([np.pad(rows, ((0, width - len(rows)), (0, 0))) for rows in fits[::-1]])}


class Tilt:
    def __init__(self, bermudan: BermudanOption, arrays: Arrays) -> None:
        self.bermudan, self.arrays = bermudan, arrays
        fits = [rows[rows[:, 0] > 0] for rows in arrays["tilt"][len(arrays["tilt"]) - bermudan.last :]]
        self.sizes = [rows[:, :1] for rows in fits]
        self.functions = [Exponentials.unpack(rows[:, 1:]) for rows in fits]
        self.cost = _STEP_NANOSECONDS + _COMPONENT_NANOSECONDS * max(map(len, fits))

    def on(self, bermudan: Any) -> "Tilt":
        return Tilt(bermudan, self.arrays)

    def apply(self, draws: Cube, picks: Matrix) -> tuple[Cube, Matrix]:
        """Return the draws that make plain simulation follow the tilted law, and likelihood ratios by date.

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
        model, paths = bermudan.gaussian_model, np.arange(uniform.size)
        lean = self._lean_factor(date, state, draws)
        plain: Trajectory = bermudan.simulate(draws, date, state)
        mean, variance = bermudan.conditional(plain, 0, functions.directions)
        shares = np.cumsum(sizes * functions.expected(mean, variance), axis=0)
        chosen = np.sum(shares[:-1] < uniform * shares[-1], axis=0)

        direction = functions.directions[chosen].T
        offset, slope, curvature = functions.terms[chosen].T
        mean, variance = mean[chosen, paths], np.broadcast_to(variance, shares.shape)[chosen, paths]
        innovation = np.sum(direction * plain.states[1, : model.assets], axis=0) - mean
        root = np.sqrt(1 + curvature * variance)
        # y moves to its tilted mean and deviation. This is that move, over the variance of y.
        push = (slope - curvature * (mean + offset)) / root**2 - innovation * curvature / (root * (1 + root))
        moved = model.nudge(draws, bermudan.steps(date), state, direction * push)
        state = plain.states[1]
        state[: model.assets] += moved
        return state, lean * shares[-1] / (sizes[:, 0] @ functions.at(state))

    def _lean_factor(self, date: int, state: Matrix, draws: Cube) -> Vector | float:
        """Shift the factor's draws in place up the slope of log J, and return that shift's likelihood ratio.

        The mixture tilts only the spot's own noise, so this is done where the factor moves the spot too.
        """
        model, functions = self.bermudan.gaussian_model, self.functions[date]
        if model.lognormal or not model.spot_loading[-1]:
            return 1.0
        variance = model.variance[self.bermudan.steps(date)]
        width = np.sqrt(variance.sum()) + 1e-9
        high, low = (self.sizes[date][:, 0] @ functions.at(state + side * width) for side in (1, -1))
        slope = np.clip(np.log(high / low) / 2, -_MOST_LEAN, _MOST_LEAN)
        shift = model.spot_loading[-1] * np.sqrt(variance) * slope / width
        draws[:, -1] += shift
        return np.exp(np.sum(shift * (shift / 2 - draws[:, -1]), axis=0))
