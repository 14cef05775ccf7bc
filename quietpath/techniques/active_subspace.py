"""A rotation of the draws that gives the best Sobol coordinates to what an estimate feels most.

With g the gradient of the estimate in its draws, the directions are the eigenvectors of E[g g'], largest
first (Constantine 2015; for Sobol points, Xiao and Wang 2019). Any rotation leaves the draws independent
standard normals, so it brings no bias. The gradients are differences on a few paths of their own.
"""

import numpy as np

from quietpath.numerics.arrays import Array, Matrix
from quietpath.numerics.functions import TINY
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.techniques.pricer import Pricer

_PILOT_PATHS = 96  # each is priced once more for every draw
_STEP = 1e-8  # of a draw; so narrow that no difference straddles a jump
_FALLBACK = 1e-5  # the weight of the motions' own principal components, which order what no gradient shows
_MOST_DRAWS = 96  # beyond them, the pilot and the product by a full matrix cost more than they save
# A run repays the pilot from about so many paths, or a tolerance of this share of a usual payoff.
_LEAST_PATHS, _LOOSEST_TOLERANCE = 1 << 15, 2.5e-4


def repays_its_pilot(problem: Problem) -> bool:
    """Return whether the run is long enough, and its draws few enough, to repay a rotation's pilot run.

    A run with Greeks never does. They do better with the Brownian bridge, since they jump wherever another
    asset takes the lead.
    """
    request, draws = problem.request, problem.steps * problem.layout.size
    if request.risks or not 1 < draws <= _MOST_DRAWS:
        return False
    if request.paths:
        return request.paths >= _LEAST_PATHS
    usual = problem.product.usual_payoff(problem.model)
    return problem.tolerance(usual) < _LOOSEST_TOLERANCE * usual


def active_rotation(pricer: Pricer) -> Matrix:
    """Return the eigenvectors of E[g g'] from a pilot run, largest first, as [draw, component]."""
    problem = pricer.problem
    pilot = problem.draws(Stream.TUNING, np.arange(_PILOT_PATHS))
    draws = problem.steps * problem.layout.size
    moves = np.column_stack([np.zeros(draws), _STEP * np.eye(draws)])  # [draw, trial]; the first moves none
    trials = pilot.reshape(draws, 1, -1) + moves[:, :, None]
    estimates = pricer.sample(trials.reshape(*pilot.shape[:2], -1)).rows[0].reshape(-1, _PILOT_PATHS)
    gradients = estimates[1:] - estimates[0]
    felt, plain = gradients @ gradients.T, _of_the_motions(problem)
    _, directions = np.linalg.eigh(felt / (felt.trace() + TINY) + _FALLBACK * plain / plain.trace())
    return np.ascontiguousarray(directions[:, ::-1])


def _of_the_motions(problem: Problem) -> Array:
    """Return E[g g'], summed over each Brownian motion's value at each node."""
    on_nodes = np.tri(problem.steps) * np.sqrt(problem.model.lengths)  # [node, step]
    return np.kron(on_nodes.T @ on_nodes, np.eye(problem.layout.size))
