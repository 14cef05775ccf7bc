"""Models turn normal draws into paths."""

from quietpath.models.base import Model
from quietpath.models.black_scholes import BlackScholes
from quietpath.models.cir import BlackScholesCir
from quietpath.models.heston import Heston
from quietpath.models.merton import Merton

MODELS: dict[str, type[Model]] = {
    "black_scholes": BlackScholes,
    "heston": Heston,
    "merton": Merton,
    "black_scholes_cir": BlackScholesCir,
}
