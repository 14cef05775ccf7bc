"""The schemas of the products."""

from typing import Annotated

from quietpath.api.fields import ByType
from quietpath.api.products.asian import Asian
from quietpath.api.products.autocallable import Autocallable
from quietpath.api.products.barrier import Barrier
from quietpath.api.products.base import ProductSpec
from quietpath.api.products.basket import Basket
from quietpath.api.products.cliquet import Cliquet
from quietpath.api.products.digital import Digital
from quietpath.api.products.double_barrier import DoubleBarrier
from quietpath.api.products.forward_start import ForwardStart
from quietpath.api.products.lookback import Lookback
from quietpath.api.products.script import Script
from quietpath.api.products.touch import Touch
from quietpath.api.products.vanilla import Vanilla

PRODUCTS: list[type[ProductSpec]] = [
    Vanilla,
    Basket,
    Asian,
    Lookback,
    Barrier,
    Digital,
    DoubleBarrier,
    Touch,
    ForwardStart,
    Cliquet,
    Autocallable,
    Script,
]

AnyProduct = Annotated[ProductSpec, ByType(among=PRODUCTS)]
