"""A double no-touch under local volatility, watched continuously, on a grid that ends at its two levels."""

import functools

import numpy as np

from tests.sweep.scenario import without_spot
from tests.sweep.smile_grid import Smiles

_CELLS, _STEPS = 400, 200  # which leave an error of about a millionth of the cash


def double_no_touch(request, fineness):
    terms = request["product"]
    nodes = np.linspace(0, np.log(terms["upper"] / terms["lower"]), _CELLS * fineness + 1)
    grid = Smiles(request, nodes, terms["lower"], _STEPS, fineness)
    payoff = np.pad(np.full(nodes.size - 2, float(terms["cash"])), 1)

    @functools.cache
    def today(bump):
        return grid.back(bump, payoff, bump.elapsed, terms["maturity"])

    return lambda bump: grid.at_spots(bump, today(without_spot(bump)))
