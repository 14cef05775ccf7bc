"""Calls and puts on one asset."""

from quietpath.products.base import Option, one_asset_relatives
from quietpath.products.levels import Fixed, Geometric
from quietpath.spec.products import Vanilla
from quietpath.spec.timeline import Timeline


def vanilla(spec: Vanilla, timeline: Timeline, scale: float) -> Option:
    strike = spec.strike / scale
    relatives = one_asset_relatives(timeline.steps, strike, spec.sign)
    return Option(Geometric.spot_at(timeline.steps), Fixed(strike), spec.sign, relatives)
