"""Finished results, kept so that an exact repeat does no simulation."""

from quietpath.api.requests import Instructions, PricingInstructions
from quietpath.api.results import CacheUse, Result, Seconds
from quietpath.api.techniques import Auto
from quietpath.api.traits import ModelTrait
from quietpath.artifacts.artifact import Artifact, as_text, as_words
from quietpath.artifacts.identity import request_key
from quietpath.artifacts.store import Store
from quietpath.planning.positions import Positions, Trade
from quietpath.planning.resolution import DEFAULT_RESOLUTION

KIND = "result"


def may_reuse(positions: Positions) -> bool:
    """Return whether the job may reuse a result or an anchor. A technique given by name always runs.

    So do sensitivities to quotes, since what is kept is known by its plain model alone.
    """
    request = positions.request
    is_auto = isinstance(request, PricingInstructions) and isinstance(request.technique, Auto)
    return is_auto and request.cache != "off" and not positions.has_quoted_sensitivities


def keep(request: Instructions, result: Result, store: Store) -> None:
    store.put(Artifact(request_key(KIND, request), KIND, {}, {"json": as_words(result.to_json())}), None)


def repeat_of(positions: Positions, store: Store) -> Result | None:
    if not may_reuse(positions) or _is_one_formula(positions):
        return None
    if not (artifact := store.get(request_key(KIND, positions.request))):
        return None
    first = Result.model_validate_json(as_text(artifact.arrays["json"]))
    use = CacheUse(status="hit", artifact=first.cache.artifact)
    return first.model_copy(update={"cache": use, "seconds": Seconds(train=0.0, simulate=0.0)})


def _is_one_formula(positions: Positions) -> bool:
    """Return whether the price is a closed form, which is too cheap ever to be kept.

    Most requests are ruled out before their timeline is built, which a repeat need not wait for.
    """
    if not isinstance(positions, Trade) or ModelTrait.LOGNORMAL not in positions.model.held_traits:
        return False
    product = positions.request.product
    is_european = product.right.type == "european" and not product.stands_for_a_script
    return is_european and positions.timeline_of(0, DEFAULT_RESOLUTION).case.has_closed_form
