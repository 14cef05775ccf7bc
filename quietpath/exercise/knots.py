"""Where to put the hinges' knots: where the value bends and paths go, and on the exercise boundary."""

from collections.abc import Callable

import numpy as np

from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.hinges import KNOTS, Hinges
from quietpath.numerics.arrays import Matrix, Vector


def choose_knots(bermudan: Bermudan, checkpoint: Callable[[], None]) -> Matrix:
    """Backwards in time, since the knots of a date follow from the values at the next."""
    hinges = Hinges(bermudan, np.ones((bermudan.last, KNOTS)), iterate=False)
    weight, growth, deviation, drop = hinges.laws.transpose(1, 0, 2)
    weight = weight / weight.sum(axis=1, keepdims=True)
    log_step = np.log(growth) - deviation**2 / 2
    mean_step = np.sum(weight * log_step, axis=1)
    variances = np.cumsum(np.sum(weight * (deviation**2 + (log_step - mean_step[:, None]) ** 2), axis=1))
    spread = max(np.sqrt(variances[-1]), 1e-4)

    today = bermudan.log_level(bermudan.model.today(1))[0]
    centres = (
        today + np.cumsum(mean_step) + np.log(np.maximum(1 - np.cumsum(drop[:, 0]) / np.exp(today), 0.05))
    )
    widths = np.sqrt(1.5 * variances + (0.3 * spread) ** 2)  # wide, so that nearby spots are served too
    low, high = min(today, centres.min()) - 6 * spread, max(today, centres.max()) + 6 * spread + spread**2
    wide = np.exp(np.linspace(max(low, -200), min(high, 200), 96))

    finer = np.array([bermudan.strike]) * np.exp(np.linspace(-4, 4, KNOTS) * deviation[-1].min())
    for date in range(bermudan.last - 1, 0, -1):
        checkpoint()
        probes = np.concatenate([wide, finer, (finer[1:] + finer[:-1]) / 2])
        probes = _distinct(np.sort(np.clip(probes, wide[0], wide[-1])), spread)
        hinges.knots[date - 1] = finer = _knots_at(
            hinges, date, probes, centres[date - 1], widths[date - 1], spread
        )
        hinges.iterate(date - 1, date + 1)
    return hinges.knots


def _distinct(points: Vector, spread: float) -> Vector:
    return points[np.append(True, np.diff(points) > 1e-4 * min(spread, 1) * points[1:])]


def _knots_at(
    hinges: Hinges, date: int, probes: Vector, centre: float, width: float, spread: float
) -> Vector:
    def advantage(levels: Vector) -> tuple[Vector, Vector]:
        """The continuation value, and how much more exercise pays."""
        continuation = hinges.expected(date, levels[None])[0]
        return continuation, hinges.rights[date - 1] * (levels - hinges.bermudan.strike) - continuation

    continuation, gain = advantage(probes)
    cells, middles = np.diff(probes), np.log(probes[1:] * probes[:-1]) / 2
    bends = np.abs(np.diff(np.diff(continuation + np.maximum(gain, 0)) / cells))
    curvature = (np.append(bends, 0) + np.append(0, bends)) / (2 * cells)
    likelihood = (1 + ((middles - centre) / width) ** 2 / 12) ** -6.5 / np.exp(middles)
    mass = (curvature**2 * likelihood) ** 0.2 * cells  # the density that minimises a line fit's mean square
    even = np.diff(np.log(probes))
    exercised = (gain > 1e-9 * (continuation + 1e-3)) & (hinges.rights[date - 1] != 0)
    crossings = np.flatnonzero(exercised[1:] != exercised[:-1])[:3]
    mass = mass / max(mass.sum(), 1e-300) + 0.08 * even / even.sum()
    for cell in crossings:  # knots on the straight side too, where a neighbour's boundary may lie
        around = even / (1 + ((middles - middles[cell]) / (0.15 * spread)) ** 2) ** 2
        mass += 0.25 * around / around.sum()
    cumulative = np.append(0, np.cumsum(mass))
    knots = np.exp(np.interp(np.linspace(0, cumulative[-1], KNOTS), cumulative, np.log(probes)))

    for cell in crossings:
        inside = np.linspace(probes[cell], probes[cell + 1], 32)
        gain = advantage(inside)[1]
        order = slice(None, None, 1 if gain[-1] > gain[0] else -1)
        boundary = np.interp(0, gain[order], inside[order])
        if knots[0] < boundary < knots[-1]:
            knots[1 + np.abs(knots[1:-1] - boundary).argmin()] = boundary
    return knots
