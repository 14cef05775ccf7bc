"""Models turn normal draws into paths."""

from quietpath.models.base import Model
from quietpath.models.black_scholes import BlackScholes

MODELS: dict[str, type[Model]] = {
    "black_scholes": BlackScholes,
}
