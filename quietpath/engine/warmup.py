"""Gets a process ready to answer its first request at full speed."""

from collections.abc import Callable

from quietpath.api.requests import PriceRequest
from quietpath.artifacts.memory import MemoryStore
from quietpath.engine.local import run_locally
from quietpath.numerics.jit import compile_all
from quietpath.planning.positions import Trade


def warm_up(report: Callable[[str], None]) -> None:
    compile_all(report)
    model = {"type": "black_scholes", "spot": 1, "rate": 0, "volatility": 0.2}
    product = {"type": "asian", "option": "call", "strike": 1, "maturity": 1, "fixings": 4}
    run_locally(Trade(PriceRequest.model_validate({"model": model, "product": product})), MemoryStore(0))
