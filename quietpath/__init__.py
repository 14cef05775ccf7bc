"""Option prices and Greeks by Monte Carlo. The names in `__all__` are the whole public surface."""

from collections.abc import Mapping
from typing import Any

from quietpath.api.calibration import CalibrateRequest, Calibration
from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.parsing import with_default_greeks
from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import CompareRequest, PriceRequest
from quietpath.api.results import Batch, Job, Result
from quietpath.client.clients import AsyncClient, Client
from quietpath.planning.admission import admitted_trade
from quietpath.planning.portfolio import admitted_portfolio
from quietpath.planning.positions import Positions
from quietpath.quotes.calibration import admitted_calibration

__all__ = [
    "AsyncClient",
    "Batch",
    "CalibrateRequest",
    "Calibration",
    "Client",
    "CompareRequest",
    "InvalidRequestError",
    "Job",
    "PortfolioRequest",
    "PriceRequest",
    "QuietpathError",
    "Result",
    "calibrate",
    "compare",
    "greeks",
    "portfolio",
    "price",
]


def price(request: PriceRequest | Mapping[str, Any]) -> Result:
    """Price in this process, with the same bits as POST /price."""
    return _run(admitted_trade(request, PriceRequest))


def greeks(request: PriceRequest | Mapping[str, Any]) -> Result:
    """Price as `price` does, with `greeks` defaulting to all five, like POST /greeks."""
    return price(with_default_greeks(request))


def compare(request: CompareRequest | Mapping[str, Any]) -> Result:
    """Return the difference in value of two exercise policies, like POST /compare."""
    return _run(admitted_trade(request, CompareRequest))


def portfolio(request: PortfolioRequest | Mapping[str, Any]) -> Result:
    """Price many positions in one market, with their total and its scenarios, like POST /portfolio."""
    return _run(admitted_portfolio(request))


def calibrate(request: CalibrateRequest | Mapping[str, Any]) -> Calibration:
    """Fit a model to the quotes of its surface, like POST /calibrate."""
    from quietpath.engine.local import calibrate_locally

    return calibrate_locally(admitted_calibration(request))


def _run(positions: Positions) -> Result:
    from quietpath.engine.local import run_locally  # only now, so that importing quietpath needs no numba

    return run_locally(positions)
