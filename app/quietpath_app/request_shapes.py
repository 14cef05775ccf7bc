"""Requests on a market, and a patch, as the schema describes them. Nothing is validated by these classes.

Each stands beside the request that has a whole model, so a typed client still knows what that one requires.
"""

from typing import Annotated, Literal

from pydantic import ConfigDict

from quietpath.api import requests
from quietpath.api.calibration import CalibrateRequest
from quietpath.api.fields import EachAsset, Number, Spec, entries
from quietpath.api.limits import LIMITS
from quietpath.api.markets import AssetName, AssetNames, Market, MarketName
from quietpath.api.models import MODELS
from quietpath.api.portfolio import PortfolioRequest, Position, Scenario

_MODEL_TYPES = [each.model_fields["type"].default for each in MODELS]
_Moves = Number | Annotated[list[Number], EachAsset] | dict[AssetName, Number]


class ModelOverrides(Spec):
    """A model's `type`, and any of that model's fields that override the market."""

    model_config = ConfigDict(extra="allow")

    type: Literal[*_MODEL_TYPES] | None = None  # type: ignore[valid-type]
    """Default: `local_volatility` if any of the assets has a surface, and otherwise `black_scholes`."""


class _OnAMarket(Spec):
    market: MarketName | Market
    """The name of a market that the service keeps, or a market itself."""
    assets: AssetNames | None = None
    """The underlyings, in the order that the product and the Greeks have them.
    Default: the market's only asset, or those that a portfolio's positions name."""
    model: ModelOverrides | None = None
    """Only what differs from the market."""


class PriceOnAMarket(_OnAMarket, requests.PriceRequest):  # type: ignore[misc]
    """Price one option, with its model taken from a market."""


class CompareOnAMarket(_OnAMarket, requests.CompareRequest):  # type: ignore[misc]
    """Compare two exercise policies, with the model taken from a market."""


class CalibrateOnAMarket(_OnAMarket, CalibrateRequest):  # type: ignore[misc]
    """Fit a model to the surfaces of some of a market's assets."""


class PositionOnAMarket(Position):
    """Some units of one contract on a market's assets."""

    assets: AssetNames | None = None  # type: ignore[assignment]
    """Its underlyings, by name. Default: all of the request's `assets`."""


class ScenarioOnAMarket(Scenario):
    """A move of a market. Contracts keep their terms."""

    spot: _Moves = 0.0  # type: ignore[assignment]
    """Relative: -0.1 is a fall of 10%. For all assets, a list, or by name; the others then stay put."""
    volatility: _Moves = 0.0  # type: ignore[assignment]
    """A parallel shift of all that vega moves: 0.05 is five points. For all assets, a list, or by name."""


class PortfolioOnAMarket(_OnAMarket, PortfolioRequest):  # type: ignore[misc]
    """Price many positions on a market, and their total under scenarios. Tolerances apply to the total."""

    positions: Annotated[list[PositionOnAMarket], entries(1, LIMITS.positions)]  # type: ignore[assignment]
    """What is held."""
    scenarios: Annotated[list[ScenarioOnAMarket], entries(0, LIMITS.scenarios)] = []  # type: ignore[assignment]
    """Moves of the market, under each of which the total's change is estimated."""


class MarketPatch(Spec):
    """Any of a market's fields, at any depth. Objects merge, null removes a field, and a list is replaced."""

    model_config = ConfigDict(extra="allow")


_BatchItem = requests.PriceRequest | requests.CompareRequest | PriceOnAMarket | CompareOnAMarket


class BatchRequest(Spec):
    """Many requests, each of which becomes a job of its own. All see one version of a market."""

    requests: Annotated[list[_BatchItem], entries(1, LIMITS.batch_requests)]
    """Bodies of POST /price, or of POST /compare if they have `policies`."""


BODIES = BatchRequest, PortfolioRequest, PortfolioOnAMarket, CalibrateRequest, CalibrateOnAMarket, MarketPatch
