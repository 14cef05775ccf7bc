"""A case after one of its market inputs has moved, and which inputs can move its price at all."""

from dataclasses import replace

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.inputs import Input, Role, market_inputs, with_input_moved
from quietpath.api.models.market_data import read_market
from quietpath.market.surfaces import ImpliedSurface
from quietpath.planning.case import Case


def moved_case(case: Case, moved: Input, amount: float) -> Case:
    """Surfaces are not read again. They stay put by strike, and the model itself moves a quote."""
    if moved.role is Role.QUOTE:
        return case
    spec = with_input_moved(case.model, moved, amount)
    if moved.role is Role.CORRELATION:
        market = replace(case.market, correlation=spec.correlation_matrix())
    else:
        market = read_market(spec, case.request.read_calendar(), case.maturity, "model", like=case.market)
        market = replace(market, spot=case.market.spot + (market.spot - case.model.spot))
    return replace(case, model=spec, market=market, origin=case.home)


def may_move(case: Case, moved: Input, amount: float) -> bool:
    """Whether the market is still a valid one."""
    if not moved.quantity.least <= moved.value + amount <= moved.quantity.most:
        return False
    if moved.role is Role.CORRELATION:
        return bool(np.linalg.eigvalsh(moved_case(case, moved, amount).market.correlation)[0] > 0)
    if moved.path[0] == "volatility" and "values" in moved.path:
        try:
            moved_case(case, moved, amount)
        except InvalidRequestError:  # the curve's total variance would fall
            return False
    return True


def felt_inputs(case: Case) -> list[Input]:
    """All but the quotes that are too far from the money to be fitted, or too late for any path to read."""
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
