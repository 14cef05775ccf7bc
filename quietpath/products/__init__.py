"""Products turn paths into payoffs."""

from collections.abc import Callable
from typing import Any

from quietpath.products.asian import asian
from quietpath.products.barrier import barrier
from quietpath.products.base import Option
from quietpath.products.basket import basket
from quietpath.products.digital import digital
from quietpath.products.lookback import lookback
from quietpath.products.vanilla import vanilla
from quietpath.spec.timeline import Timeline

PRODUCTS: dict[str, Callable[[Any, Timeline, float], Option]] = {
    "vanilla": vanilla,
    "digital": digital,
    "basket": basket,
    "asian": asian,
    "lookback": lookback,
    "barrier": barrier,
}
