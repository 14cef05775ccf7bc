"""A case after one of its market inputs has moved, and which inputs can move its price at all."""

from dataclasses import replace

from quietpath.api.models.inputs import Input, market_inputs, with_input_moved
from quietpath.api.models.quantities import Role
from quietpath.market.surfaces import ImpliedSurface
from quietpath.planning.case import Case
from quietpath.planning.shocked_markets import shocked_market


def shocked_case(case: Case, moved: Input, amount: float) -> Case:
    """Return the case with one market input moved by `amount`.

    Surfaces are not read again, since the model itself moves them with any spot that they follow. It moves
    a quote too, for which the case comes back unchanged.
    """
    if moved.role is Role.QUOTE:
        return case
    spec = with_input_moved(case.model, moved, amount)
    return replace(case, model=spec, market=shocked_market(case, spec, moved, amount), origin=case.base)


def may_move(case: Case, moved: Input, amount: float) -> bool:
    """Return whether the market is still a valid one."""
    if not moved.quantity.least <= moved.value + amount <= moved.quantity.most:
        return False
    if moved.role is Role.CORRELATION:
        is_one_pair = len(moved.path) > 1
        if is_one_pair and abs(amount) < case.least_eigenvalue:  # by Weyl's inequality, it falls by no more
            return True
        return shocked_case(case, moved, amount).least_eigenvalue > 0
    if moved.path[0] == "volatility" and moved.bucket_of:
        asset = moved.path[1] if isinstance(moved.path[1], int) else 0
        return not shocked_case(case, moved, amount).market.volatilities[asset].where_variance_falls().size
    return True


def felt_inputs(case: Case) -> list[Input]:
    """Return the market inputs that can move the price.

    These are all but the quotes that are too far from the money to be fitted, or too late for any path to
    read.
    """
    surfaces, inputs = case.market.surfaces, market_inputs(case.model)
    fitted = {name for each in surfaces if isinstance(each, ImpliedSurface) for name in each.names}
    rows = [surface.quoted_rows for surface in case.model.surfaces.values()]

    def is_felt(quote: Input) -> bool:
        asset, row, _ = quote.quote
        if isinstance(surfaces[asset], ImpliedSurface):
            return quote.name in fitted
        slice_before = rows[asset].index(row) - 1
        return slice_before < 0 or surfaces[asset].times[slice_before] < case.maturity

    return [each for each in inputs if each.role is not Role.QUOTE or is_felt(each)]
