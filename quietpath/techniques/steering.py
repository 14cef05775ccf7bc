"""Steering a moved market's paths, so that they meet a dated barrier just when the home market's do.

On the same draws, a small move of the market takes a few paths across the barrier, and those few carry
nearly all the variance of the change in price. Let a step's room be the draw at which it would end on the
barrier: a on the home path, and a' on the moved one. The moved path takes the draw

    z' = z + u,        u = k (a' - a),        k = 1 if |a| < 3, and else 3 / a^2

and counts with the likelihood ratio w = exp(-the sum over the steps of (u z + u^2 / 2)). Near the barrier
z' > a' just when z > a, so both paths are hit or neither is. Far from it the gap closes over about the a^2
steps that it takes to get there, which keeps the variance of w near (a' - a)^2 / a^2, as of today.

Each u is known before its z is drawn, and that alone makes E[w Y(z')] = E[Y(z)]. So the walks here only
choose the draws, and the model itself then makes the paths from them.
"""

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.models.local_volatility import LocalVolatilityModel
from quietpath.models.smile.steps import look_up, mean_of_step
from quietpath.numerics.arrays import Cube, Matrix, Vector, broadcast
from quietpath.numerics.black import LEAST_DEVIATION
from quietpath.numerics.functions import SPOT_FLOOR, exp, log
from quietpath.numerics.jit import kernel, scalar
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption

_NEAR = 3.0  # deviations of one step. From further off, one path in 700 is hit
_CLOSING_RATE = 3.0  # the gap then shrinks as the cube of the room; slower leaves too much for the last steps
_MOST_SHIFT = 0.5  # of one draw, so that no step gives w a long tail
_UNSTEERED = 1e9  # the room of a path that has been hit, or of a step that has no noise


@scalar
def _note_rooms(rooms: Vector, z: Vector, side: float, watched: float, hit: Vector, out: Vector) -> None:
    """At home. `hit` is 1 on the paths that have been."""
    for p in range(z.size):
        out[p] = _UNSTEERED if hit[p] > 0.0 else rooms[p]
        hit[p] = max(hit[p], watched if side * (z[p] - rooms[p]) >= 0.0 else 0.0)


@scalar
def _steer(rooms: Vector, home_rooms: Vector, z: Vector, log_ratio: Vector) -> None:
    for p in range(z.size):
        a = home_rooms[p]
        k = 1.0 if abs(a) < _NEAR else _CLOSING_RATE / (a * a)
        u = min(max(k * (rooms[p] - a), -_MOST_SHIFT), _MOST_SHIFT)
        u = u if max(abs(a), abs(rooms[p])) < _UNSTEERED else 0.0
        log_ratio[p] -= u * (z[p] + 0.5 * u)
        z[p] += u


@scalar
def _drop(x: Vector, dividend: float) -> None:
    if dividend > 0.0:
        for p in range(x.size):
            x[p] = log(max(exp(x[p]) - dividend, SPOT_FLOOR))


@kernel
def _walk_normal_steps(
    x: Vector,
    mean: Matrix,
    deviation: Matrix,
    dividend: Vector,
    barrier: float,
    side: float,
    watched: Vector,
    shocks: Matrix,
    home_rooms: Matrix,
    log_ratio: Vector,
) -> None:
    """With an empty `log_ratio` it fills `home_rooms`. Otherwise it reads them, and changes `shocks`."""
    rooms, hit = np.empty(x.size), np.zeros(x.size)
    for step in range(len(shocks)):
        m, s, z = mean[step], deviation[step], shocks[step]
        _drop(x, dividend[step])
        for p in range(x.size):
            rooms[p] = (barrier - x[p] - m[p]) / s[p] if s[p] > LEAST_DEVIATION else side * _UNSTEERED
        if log_ratio.size:
            _steer(rooms, home_rooms[step], z, log_ratio)
        else:
            _note_rooms(rooms, z, side, watched[step], hit, home_rooms[step])
        for p in range(x.size):
            x[p] += m[p] + s[p] * z[p]


@kernel
def _walk_local_steps(
    x: Vector,
    carry: Vector,
    quanto: Vector,
    centres: Vector,
    widths: Vector,
    tables: Cube,
    dividend: Vector,
    barrier: float,
    side: float,
    watched: Vector,
    shocks: Matrix,
    home_rooms: Matrix,
    log_ratio: Vector,
) -> None:
    """The same under a local volatility. A room leaves out the step's curvature, which both paths share."""
    rooms, hit = np.empty(x.size), np.zeros(x.size)
    m, s, c = np.empty(x.size), np.empty(x.size), np.empty(x.size)
    for step in range(len(shocks)):
        z, growth, loading = shocks[step], carry[step], quanto[step]
        _drop(x, dividend[step])
        look_up(x, centres[step], widths[step], tables[step], s, c)
        for p in range(x.size):
            m[p] = growth - loading * s[p] + mean_of_step(s[p], c[p])
            rooms[p] = (barrier - x[p] - m[p]) / s[p] if s[p] > LEAST_DEVIATION else side * _UNSTEERED
        if log_ratio.size:
            _steer(rooms, home_rooms[step], z, log_ratio)
        else:
            _note_rooms(rooms, z, side, watched[step], hit, home_rooms[step])
        for p in range(x.size):
            x[p] += m[p] + s[p] * z[p] + c[p] * (z[p] * z[p] - 1.0)


def can_be_steered(problem: Problem) -> bool:
    case = problem.case
    has_dated_barrier = case.has(ProductTrait.OPTION, ProductTrait.BARRIER) and not case.continuous
    return has_dated_barrier and case.has_known_steps and not case.has(ProductTrait.BREACHED)


def rooms_at_home(home: Problem, draws: Cube) -> Matrix:
    """[step, path]."""
    shocks = np.ascontiguousarray(draws[:, 0])
    rooms = np.empty(shocks.shape)
    _walk(home, draws, shocks, rooms, np.zeros(0))
    return rooms


def steered(moved: Problem, draws: Cube, home_rooms: Matrix, first_step: int = 0) -> tuple[Cube, Vector]:
    """The draws z', and each path's w. The two grids end together, and steering begins at `first_step`."""
    if first_step or len(home_rooms) != len(draws):
        unsteered = np.full((first_step, draws.shape[2]), _UNSTEERED)
        home_rooms = np.vstack([unsteered, home_rooms[len(home_rooms) - len(draws) + first_step :]])
    shocks, log_ratio = draws[:, 0].copy(), np.zeros(draws.shape[2])
    _walk(moved, draws, shocks, home_rooms, log_ratio)
    shifted = shocks[:, None] if draws.shape[1] == 1 else np.hstack([shocks[:, None], draws[:, 1:]])
    return shifted, np.exp(log_ratio)


def _walk(problem: Problem, draws: Cube, shocks: Matrix, home_rooms: Matrix, log_ratio: Vector) -> None:
    model, option = problem.model, problem.product
    assert isinstance(option, BarrierOption)
    x, dividend = np.full(draws.shape[2], model.log_spot[0]), model.dividend[:, 0].copy()
    rest = dividend, option.log_barrier, option.side, 1.0 * option.watched, shocks, home_rooms, log_ratio
    if isinstance(model, LocalVolatilityModel):
        steps = model.spots[0].steps
        nodes = steps.nodes
        _walk_local_steps(x, steps.carry, steps.quanto, nodes.centres, nodes.widths, steps.tables, *rest)
        return
    law = problem.gaussian_model.simulate(draws).law
    mean, deviation = (broadcast(each[:, 0], *shocks.shape) for each in (law.mean, law.deviation))
    _walk_normal_steps(x, mean, deviation, *rest)
