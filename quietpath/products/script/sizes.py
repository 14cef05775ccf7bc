"""How large a script's payoffs are. Nothing in its text says, so a few fixed paths are asked."""

from dataclasses import dataclass

import numpy as np

from quietpath.api.script.programs import GAIN_ROW
from quietpath.models.model import Model
from quietpath.numerics.arrays import Cube, Vector
from quietpath.numerics.philox import Stream, normals
from quietpath.products.product import Product

_LEAST_PATHS, _MOST_PATHS, _MOST_NUMBERS = 32, 1024, 1 << 18
_STRETCH = 2.0  # of the draws, for a second look where no path paid
_WIDEST_DEVIATION = 1.0  # of a log spot, in any further look: its paths then end up to twenty times away


@dataclass(frozen=True)
class Sizes:
    usual: float  # of a payoff that is not zero; 0 if none was seen
    cancelling: float  # how much of the gains and the losses cancel in the price


def pilot_sizes(product: Product, model: Model) -> Sizes:
    steps, rows = model.lengths.size, model.layout.size + product.bridge_draws
    count = int(np.clip(_MOST_NUMBERS // max(steps * rows, product.numbers_held), _LEAST_PATHS, _MOST_PATHS))
    draws = normals(0, Stream.PILOT, np.arange(count), steps * rows).reshape(steps, rows, count)
    payoffs = _rough_payoffs(product, model, draws)
    gains, losses = np.maximum(payoffs, 0).mean(), np.maximum(-payoffs, 0).mean()
    if not payoffs.any():
        payoffs = _remote_payoffs(product, model, draws)
    return Sizes(_usual_size(payoffs), 2 * float(min(gains, losses)))


def _remote_payoffs(product: Product, model: Model, draws: Cube) -> Vector:
    """Return the payoffs of these draws, stretched further and further until some path pays."""
    draws, deviation = _STRETCH * draws, _STRETCH * model.terminal_deviation.max()
    payoffs = _rough_payoffs(product, model, draws)
    while not payoffs.any() and 0 < _STRETCH * deviation <= _WIDEST_DEVIATION:
        draws[:, : model.layout.spots] *= _STRETCH
        deviation *= _STRETCH
        payoffs = _rough_payoffs(product, model, draws)
    return payoffs


def _rough_payoffs(product: Product, model: Model, draws: Cube) -> Vector:
    """Return the payoffs as if any right were exercised at its last chance, wherever that gains something."""
    paths = model.simulate(draws)
    flows = product.flows(paths, paths.nodes, product.initial_states(paths.count))
    return flows.total + np.maximum(flows.state[GAIN_ROW], 0.0)


def _usual_size(payoffs: Vector) -> float:
    """Return the mean absolute payoff, weighted by size so that the many near zero do not count."""
    total = np.abs(payoffs).sum()
    return float(np.sum((payoffs / total) ** 2) * total) if total else 0.0
