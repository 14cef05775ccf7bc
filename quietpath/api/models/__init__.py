"""The schemas of the models. Rates and volatilities are annual decimals, compounded continuously."""

from typing import Annotated

from quietpath.api.fields import ByType
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.bates import Bates
from quietpath.api.models.black_scholes import BlackScholes
from quietpath.api.models.cir import BlackScholesCir
from quietpath.api.models.heston import Heston
from quietpath.api.models.local_volatility import LocalVolatility
from quietpath.api.models.merton import Merton

MODELS: list[type[ModelSpec]] = [BlackScholes, Heston, Merton, BlackScholesCir, LocalVolatility, Bates]

AnyModel = Annotated[ModelSpec, ByType(among=MODELS)]
