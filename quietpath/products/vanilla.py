"""Calls and puts on one asset."""

from dataclasses import replace

from quietpath.api.products.vanilla import Vanilla
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.option import ExercisableOption, one_asset_controls, vanilla_option
from quietpath.products.product import Product


@implements(Vanilla)
def vanilla(spec: Vanilla, timeline: Timeline, scale: float) -> Product:
    terms = timeline.steps, spec.strike / scale, spec.sign
    option = vanilla_option(*terms)
    if timeline.case.early:
        return ExercisableOption(option)
    return replace(option, controls=one_asset_controls(*terms))
