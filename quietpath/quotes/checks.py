"""Checking a market before it is kept, so that its faults are told then and not with each trade."""

from collections.abc import Iterable

from quietpath.api.models import AnyModel
from quietpath.api.models.market_data import read_market
from quietpath.api.requests import Conventions
from quietpath.quotes.market_models import Json
from quietpath.quotes.requests import plain_request


class _Model(Conventions):
    model: AnyModel


def check_assets(market: Json, names: Iterable[str]) -> None:
    """Raise unless the curves and the quotes of these assets can be read. The market is already well formed.

    A fault names its field within `market`.
    """
    for name in names:
        asset = market["assets"][name]
        has_a_volatility = "surface" in asset or "volatility" in asset
        data = {"market": market, "assets": [name], "model": {} if has_a_volatility else {"volatility": 0}}
        request, origin = plain_request(data, _Model, is_checked=True)
        with origin.renaming():
            read_market(request.model, request.read_calendar(), 0.0, "model")
