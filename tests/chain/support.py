"""A small market whose volatilities are known, and its quotes as the rows of a file."""

import datetime
from typing import NamedTuple

from quietpath_app.book.reading import Settings
from quietpath_app.chain.flags import Flags
from quietpath_app.chain.reading import read_chain
from tests import formulas
from tests.book.support import as_csv

TODAY, SPOT, RATE, YIELD = datetime.date(2027, 1, 4), 1000, 0.04, 0.015
EXPIRIES = [datetime.date(2027, 3, 19), datetime.date(2027, 12, 17)]
STRIKES = [850, 900, 950, 987.5, 1050, 1100, 1150]
HALF_SPREAD = 0.05


def volatility(strike):
    return round(0.2 - 0.2 * (strike / SPOT - 1), 6)


def years(expiry):
    return (expiry - TODAY).days / 365


class Option(NamedTuple):
    expiry: datetime.date
    strike: float
    option: str
    bid: float
    ask: float

    @classmethod
    def at(cls, expiry, strike, option):
        sign = 1 if option == "call" else -1
        price = float(formulas.vanilla(SPOT, strike, RATE, volatility(strike), years(expiry), YIELD, sign))
        return cls(expiry, strike, option, round(price - HALF_SPREAD, 2), round(price + HALF_SPREAD, 2))

    def symbol(self, root="SPX"):
        return f"{root}{self.expiry:%y%m%d}{self.option[0].upper()}{self.strike * 1000:08.0f}"


PAIRS = [
    (Option.at(expiry, strike, "call"), Option.at(expiry, strike, "put"))
    for expiry in EXPIRIES
    for strike in STRIKES
]
OPTIONS = [option for pair in PAIRS for option in pair]
QUOTES = [option._asdict() | {"expiry": str(option.expiry)} for option in OPTIONS]
ROWS = [["quote_date", *Option._fields], *([TODAY, *option] for option in OPTIONS)]
KNOWN = {"spot": SPOT, "rate": RATE}  # so that nothing need be implied


def read(file, **options):
    """Return the chain of some rows, a text or bytes, and its notes as one text."""
    file = as_csv(file) if isinstance(file, list) else file
    settings = {name: options.pop(name) for name in list(options) if name in Settings.__annotations__}
    data, notes = file.encode() if isinstance(file, str) else file, []
    return read_chain(data, Settings(**settings), Flags(**options), notes), "\n".join(notes)


def surface_of(chain):
    return chain.request["model"]["surface"]


def quotes_of(chain):
    return sorted(
        surface_of(chain)["quotes"], key=lambda each: (each["expiry"], each["strike"], each["option"])
    )
