"""From totals to the estimates of a reply."""

from typing import Any

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import VEGA_BUCKETS, Instructions
from quietpath.api.results import Estimate, Greek, Greeks
from quietpath.numerics.estimates import Measurements
from quietpath.risk.finite_differences import PER_ASSET, pairs_of

Risks = dict[str, list[Greek]]  # by name, one for each output


def fields_of(outputs: Measurements) -> list[dict[str, Any]]:
    """Return the fields of each output's `Estimate`, or raise if any is not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(outputs.values + outputs.errors + outputs.below + outputs.above).all():
            raise InvalidRequestError.at("model", "these parameters overflow double precision")
    return outputs.reported(1.0)


def estimates_of(outputs: Measurements) -> list[Estimate]:
    return [Estimate(**fields) for fields in fields_of(outputs)]


def with_method(outputs: Measurements, method: str) -> list[Greek]:
    return [Greek(**fields, method=method) for fields in fields_of(outputs)]


def buckets_of(request: Instructions, risks: Risks) -> list[list[list[Greek]]] | None:
    """Return any buckets of vega, [asset][time][moneyness]."""
    if not (nodes := request.bucket_nodes):
        return None
    buckets, times, strikes = risks[VEGA_BUCKETS], len(nodes.times), len(nodes.moneyness)
    by_time = [buckets[first : first + strikes] for first in range(0, len(buckets), strikes)]
    return [by_time[first : first + times] for first in range(0, len(by_time), times)]


def greeks_of(asked: list[str], assets: int, risks: Risks) -> Greeks | None:
    found, each_asset = dict[str, Any](), range(assets)
    for name in asked:
        if name == "cross_gamma":
            entries = dict(zip(pairs_of(assets), risks.get(name, ()), strict=True))
            entries |= {(asset, asset): gamma for asset, gamma in enumerate(risks["gamma"])}
            found[name] = [[entries[min(i, j), max(i, j)] for j in each_asset] for i in each_asset]
        else:
            found[name] = risks[name] if name in PER_ASSET and assets > 1 else risks[name][0]
    return Greeks(**found) if found else None
