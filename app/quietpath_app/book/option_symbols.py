"""The symbols of listed US options, which name an underlying, an expiry, a strike and a call or a put."""

import datetime
import re
from typing import NamedTuple

_ROOT = r"(?P<root>[A-Z][A-Z\d./]{0,5}?)"
_EXCHANGE = r"(?:-[A-Z\d]{1,2})?"
# Eight digits are thousandths, and brokers write a strike as it is. Six or seven could be either.
_STRIKE = r"(?:(?P<thousandths>\d{8})|(?P<strike>\d{1,5}(?:\.\d{1,3})?))"
_FEED = r"(?:[A-Z]{1,6}:|[.+-])?"  # as in O:SPY, OPRA:SPY and .SPY
_OCC = re.compile(
    rf"{_FEED}{_ROOT}[ -]*(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<option>[CP]){_STRIKE}{_EXCHANGE}",
    re.ASCII,
)
# As in `11 Jan 1075.00 (SPXW1128A1075-E)`. The letters A to L are the calls' months, and M to X the puts'.
_OLDER_CBOE = re.compile(
    rf"{_ROOT}(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}{_EXCHANGE}", re.ASCII
)
_AFTER_A_DESCRIPTION = re.compile(r"[^()]*\((.*)\)")

# The roots of an index's weekly, quarterly and afternoon-settled series.
_OTHER_ROOTS = {
    "SPX": ("SPXW", "SPXQ", "SPXPM"),
    "XSP": ("XSPAM",),
    "NDX": ("NDXP",),
    "RUT": ("RUTW", "RUTQ"),
    "DJX": ("DJXW",),
    "VIX": ("VIXW",),
}
_INDEX_OF = {root: index for index, roots in _OTHER_ROOTS.items() for root in roots}
# Options on OEX are American, as are those on every share and fund.
_EUROPEAN_INDEXES = (
    *("SPX", "XSP", "NANOS", "SPESG", "XEO", "NDX", "XND", "NQX", "MNX", "RUT", "MRUT", "RUI", "RLG", "RLV"),
    *("DJX", "VIX", "MXEA", "MXEF", "SOX", "XAU", "OSX", "HGX", "UTY", "BKX", "CBTX", "MBTX"),
)


class OptionSymbol(NamedTuple):
    root: str
    expiry: datetime.date
    option: str  # call or put
    strike: float

    @property
    def underlying(self) -> str:
        return underlying_of(self.root)


def underlying_of(root: str) -> str:
    """Return the underlying that a root or a ticker stands for, as SPXW and ^SPX do for SPX."""
    name = root.upper().lstrip("^$._")
    return _INDEX_OF.get(name, name)


def listed_exercise(underlying: str) -> str:
    """Return how the listed US options on an underlying are exercised."""
    return "european" if underlying in _EUROPEAN_INDEXES else "american"


def read_symbol(text: str) -> OptionSymbol | None:
    """Return what an OCC symbol or one of Cboe's older ones says, or None if the text is neither."""
    described = _AFTER_A_DESCRIPTION.fullmatch(text)
    text = (described[1] if described else text).upper()
    if parts := _OCC.fullmatch(text):
        is_put, month = parts["option"] == "P", int(parts["month"])
    elif parts := _OLDER_CBOE.fullmatch(text):
        place = ord(parts["letter"]) - ord("A")
        is_put, month = place >= 12, place % 12 + 1
    else:
        return None
    try:
        expiry = datetime.date(2000 + int(parts["year"]), month, int(parts["day"]))
    except ValueError:
        return None
    strike = float(parts["strike"] or int(parts["thousandths"]) / 1000)
    return OptionSymbol(parts["root"], expiry, "put" if is_put else "call", strike) if strike else None
