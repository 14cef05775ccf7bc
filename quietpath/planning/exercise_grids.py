"""The grids of a policy that is found by induction: their sizes, and when they serve."""

import math

from quietpath.api.requests import PriceRequest
from quietpath.api.techniques import Auto, ControlVariates
from quietpath.planning.barrier_tables import TableShape
from quietpath.planning.case import Case
from quietpath.planning.discretisation import refinement
from quietpath.planning.timeline import Timeline

# With more points the variance still falls, but a usual run is over in its first round already.
_USUAL_TABLE, _USUAL_TABLE_STEPS = TableShape(levels=1, nodes=96, knots=25), 64
_MOST_TABLE_POINTS = 1e7  # over all steps, of 4 bytes each

_VARIANCE_LEVELS, _SPOT_NODES = 14, 160
_IN_A_WING, _TIGHT, _FINER_GRID = 0.8, 4, 1.7  # deviations; times the default accuracy; times as many
_WIDE_SPREAD = 1.0  # of the volatility, over its usual size
_LEAST_GRID_DATES = 20  # over longer periods a regression's exact options hedge a corner better
_NODE_GRAIN = 32  # whole vectors
_MOST_GRID_POINTS = 2.5e6  # over all steps, of 56 bytes each

# On each axis, by the number of assets. With these the induction takes about as long as a run's paths do.
_TENSOR_KNOTS = {2: 56, 3: 26}
_MOST_TENSOR_REFINEMENT = 16.0
_MOST_TENSOR_DOUBLINGS = 1
# A cell's chord misses a call's value by about its log spot's variance, and what waiting one date costs falls
# as 1 / dates. On three assets' few knots, a race showed the first outweighing the second beyond these.
_MOST_DEVIATION_OF_THREE, _MOST_BEND_OF_THREE = 0.75, 6.0  # the second is the variance times the dates
_MOST_TENSOR_VALUES = 6e6  # over all dates: a second's induction
_MOST_TENSOR_NANOSECONDS = 3e10  # for a given number of paths: half of the default max_seconds
_HAT_NANOSECONDS, _TERM_NANOSECONDS = 4.0, 0.07  # counted: the expectation of one hat, and a term of the sum


def exercise_table_shape(timeline: Timeline) -> TableShape:
    """Return the shape of the table of an option whose state is one spot.

    Each step reads the table between its nodes, so those must close up as a step's standard deviation does.
    """
    levels, nodes, knots = _USUAL_TABLE
    affordable = _MOST_TABLE_POINTS / (max(timeline.steps, 1) * nodes * knots)
    growth = max(min(math.sqrt(timeline.steps / _USUAL_TABLE_STEPS), affordable), 1.0)
    return TableShape(levels, round(nodes * growth) * 2**timeline.case.resolution.policy, knots)


def variance_grid_shape(case: Case) -> tuple[int, int]:
    """Return the grid's numbers of variance levels and of spot nodes.

    Out of the money a value is steep in both, and a run needs many paths, so a finer grid pays for itself.
    """
    is_in_a_wing = case.product.standardised_moneyness(case.outlook) > _IN_A_WING
    is_demanding = is_in_a_wing or refinement(case) > _TIGHT or case.volatility_spread > _WIDE_SPREAD
    finer = 2 ** (case.resolution.policy / 2) * (_FINER_GRID if is_demanding else 1)
    return round(_VARIANCE_LEVELS * finer), _NODE_GRAIN * round(_SPOT_NODES * finer / _NODE_GRAIN)


def fits_a_variance_grid(timeline: Timeline) -> bool:
    """Return whether the policy can be found by induction on a grid of the spot and the variance.

    A regression serves instead on a few dates, or on so many steps that the tables would not fit.
    """
    case = timeline.case
    if not case.has_variance_grid or (
        case.style != "american" and timeline.exercisable.size < _LEAST_GRID_DATES
    ):
        return False
    return timeline.steps * math.prod(variance_grid_shape(case)) <= _MOST_GRID_POINTS


def tensor_spline_knots(case: Case) -> int:
    """Return the number of knots on each axis.

    A tighter tolerance needs more paths, so more knots pay for themselves.
    """
    more_values = min(refinement(case), _MOST_TENSOR_REFINEMENT) ** 0.5 * 2**case.resolution.policy
    return round(_TENSOR_KNOTS[case.assets] * more_values ** (1 / case.assets))


def tensor_spline_cost(knots: int, assets: int) -> float:
    """Return the counted nanoseconds for one continuation value."""
    return _HAT_NANOSECONDS * assets * knots + _TERM_NANOSECONDS * knots**assets


def tensor_spline_values(timeline: Timeline) -> int:
    return timeline.steps * tensor_spline_knots(timeline.case) ** timeline.case.assets


def fits_a_tensor_spline(timeline: Timeline) -> bool:
    return timeline.case.has_tensor_spline and tensor_spline_values(timeline) <= _MOST_TENSOR_VALUES


def takes_a_tensor_spline(timeline: Timeline) -> bool:
    """Return whether the run uses a tensor spline.

    Its paths are dearer than a regression's, so it runs only where it is named or `auto` chooses it.
    """
    request = timeline.case.request
    if not (isinstance(request, PriceRequest) and fits_a_tensor_spline(timeline)):
        return False
    if isinstance(request.technique, Auto):
        return not request.policy and _is_worth_a_tensor_spline(timeline)
    return isinstance(request.technique, ControlVariates) and request.technique.basis == "spline"


def _is_worth_a_tensor_spline(timeline: Timeline) -> bool:
    """Return whether a tensor spline should be quicker than a regression.

    A regression also takes over if more knots have not mended the policy.
    """
    case = timeline.case
    if case.resolution.policy > _MOST_TENSOR_DOUBLINGS:
        return False
    deviation = case.base.outlook.deviations.max()
    is_too_coarse = (
        deviation > _MOST_DEVIATION_OF_THREE or deviation**2 * timeline.steps > _MOST_BEND_OF_THREE
    )
    if case.assets == 3 and is_too_coarse:
        return False
    path_cost = timeline.steps * tensor_spline_cost(_TENSOR_KNOTS[case.assets], case.assets)
    return (case.request.paths or 0) * path_cost <= _MOST_TENSOR_NANOSECONDS


def takes_a_grid(timeline: Timeline) -> bool:
    """Return whether the default policy comes from backward induction in more than one dimension."""
    return fits_a_variance_grid(timeline) or takes_a_tensor_spline(timeline)
