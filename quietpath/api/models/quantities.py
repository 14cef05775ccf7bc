"""The kinds of number that a market holds, and the range within which each may be bumped."""

import math
from enum import Enum, auto
from typing import NamedTuple


class Role(Enum):
    """What an input does to the spots, which says how far it may be bumped."""

    SPOT = auto()
    RATE = auto()
    CASH = auto()
    FRACTION = auto()
    CORRELATION = auto()  # of two assets
    QUOTE = auto()  # of a surface, implied or local
    INTENSITY = auto()
    PARAMETER = auto()


class Quantity(NamedTuple):
    role: Role = Role.PARAMETER
    least: float = -math.inf
    most: float = math.inf
    usual: float = 1.0  # of a parameter: a change that matters, where its own value is smaller than that


SPOT, RATE = Quantity(Role.SPOT, least=0), Quantity(Role.RATE)
VOLATILITY = Quantity(least=0, usual=0.01)
OWN_CORRELATION = Quantity(least=-1, most=1)  # with a variance or an exchange rate
MARKET = {"spot": SPOT, "rate": RATE, "dividend_yield": RATE}  # which every model has
