"""What a header says of its column in a file of quotes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from quietpath.api.spellings import FIELD_NAMES, bare
from quietpath_app.book.columns import IN_DAYS, LONGEST_HEADER, Column
from quietpath_app.book.sheets import Row
from quietpath_app.book.units import split_unit


class Term(StrEnum):
    """What a column holds. Where the API has a field for that, this is its name."""

    EXPIRY = auto()
    STRIKE = auto()
    OPTION = auto()
    SYMBOL = auto()
    BID = auto()
    ASK = auto()
    PRICE = auto()
    VOLATILITY = auto()
    ATM = auto()
    RR25 = auto()
    BF25 = auto()
    RR10 = auto()
    BF10 = auto()
    FORWARD = auto()
    POINTS = auto()
    UNDERLYING = auto()
    SPOT = auto()
    RATE = auto()
    DIVIDEND_YIELD = auto()
    VALUATION_DATE = auto()
    EXERCISE = auto()


QUOTED = (Term.BID, Term.ASK, Term.PRICE, Term.VOLATILITY)  # of an option at a strike
PAIRS_OF_WINGS = ((Term.RR25, Term.BF25), (Term.RR10, Term.BF10))
WINGS = tuple(term for pair in PAIRS_OF_WINGS for term in pair)


def _of_a_wing(delta: int, *names: str) -> list[str]:
    sizes = [f"{delta}{unit}" for unit in ("", "d", "delta", "δ")]
    return [each for size in sizes for name in names for each in (size + name, name + size)]


def _of_a_side(*names: str) -> list[str]:
    forms = ("{}", "{} price", "best {}", "{} px", "px {}", "{} eod", "close {}", "{} 1545")
    return [form.format(name) for form in forms for name in names]


_RISK_REVERSAL, _BUTTERFLY = ("rr", "risk reversal"), ("bf", "fly", "bfly", "butterfly")
_NAMES: dict[Term, Iterable[str]] = {  # of two columns for one term, that with the earlier name is read
    Term.EXPIRY: (
        *(
            "expiry date",
            "expiration date",
            "expire date",
            "exp date",
            "expiry dt",
            "maturity date",
            "exdate",
        ),
        *("expiry", "expiration", "exp", "maturity", *FIELD_NAMES["maturity"], "term", *IN_DAYS),
    ),
    Term.STRIKE: ("strike", "strikes", "strike pr", *FIELD_NAMES["strike"]),
    Term.OPTION: (*FIELD_NAMES["option"], "call or put", "type", "contract type", "option", "side"),
    Term.SYMBOL: (
        *("symbol", "option symbol", "contract symbol", "occ symbol", "osi symbol", "occ", "osi", "ticker"),
        *(
            "sym",
            "option ticker",
            "contract",
            "contract name",
            "option code",
            "code",
            "instrument",
            "description",
        ),
    ),
    Term.BID: _of_a_side("bid"),
    Term.ASK: _of_a_side("ask", "offer"),
    Term.PRICE: (
        *("mid", "mid price", "midpoint", "mark", "mark price", "settlement", "settlement price", "settle"),
        *("settle price", "settle pr", "close", "close price", "closing price", "last", "last price"),
        *("last sale", "px last", "ltp", "option price", "premium", "price"),
    ),
    Term.VOLATILITY: (
        *("implied volatility", "implied vol", "impl volatility", "impl vol", "imp vol", "iv", "ivol"),
        *("mid iv", "mark iv", "volatility", "sigma", "vol"),  # the last may be a volume
    ),
    Term.ATM: ("atm", "atm vol", "atm volatility", "atm mid", "atm dns"),
    Term.RR25: _of_a_wing(25, *_RISK_REVERSAL),
    Term.BF25: _of_a_wing(25, *_BUTTERFLY),
    Term.RR10: _of_a_wing(10, *_RISK_REVERSAL),
    Term.BF10: _of_a_wing(10, *_BUTTERFLY),
    Term.FORWARD: ("forward", "fwd", "outright", "forward price", "forward rate", "fwd rate"),
    Term.POINTS: [
        f"{kind} {unit}" for kind in ("forward", "fwd", "swap", "") for unit in ("points", "pts", "pips")
    ],
    Term.UNDERLYING: (
        *("underlying", "underlying symbol", "underlying ticker", "underlier", "root", "root symbol"),
        *("act symbol", "asset", "pair", "currency pair", "ccy pair"),
    ),
    Term.SPOT: (
        *("spot", "spot rate", *FIELD_NAMES["spot"], "underlying last", "underlying close"),
        *("underlying value", "active underlying price", "index level"),
    ),
    Term.RATE: ("rate", "rd", "domestic rate", *(each for each in FIELD_NAMES["rate"] if each != "rf")),
    Term.DIVIDEND_YIELD: ("dividend yield", "div yield", "q", "foreign rate"),
    Term.VALUATION_DATE: (
        *("valuation date", *FIELD_NAMES["valuation_date"], "quote date", "date pulled", "data date"),
        *(
            "snapshot date",
            "business date",
            "date",
            "quote datetime",
            "quote time",
            "trade date",
            "timestamp",
        ),
    ),
    Term.EXERCISE: ("exercise", *FIELD_NAMES["exercise"]),
}
_MEANINGS = {bare(name): (term, rank) for term, names in _NAMES.items() for rank, name in enumerate(names)}

# The field of a request whose cells are read in the same way, with the same units.
_READ_LIKE = (
    dict.fromkeys((Term.STRIKE, Term.BID, Term.ASK, Term.PRICE), "product.strike")
    | dict.fromkeys((Term.SPOT, Term.FORWARD, Term.POINTS), "product.strike")
    | dict.fromkeys((Term.RATE, Term.DIVIDEND_YIELD, Term.ATM, *WINGS), "model.rate")
    | {Term.VOLATILITY: "model.volatility", Term.EXPIRY: "product.maturity"}
    | {Term.VALUATION_DATE: "valuation_date"}
)
_OPTIONS = dict.fromkeys(("call", "calls", "c", "ce"), "call") | dict.fromkeys(
    ("put", "puts", "p", "pe"), "put"
)
_TWIN_S_SUFFIX = re.compile(r"([._][1-9xy]|[12])$")  # which pandas and spreadsheets add to a repeated header


@dataclass(frozen=True)
class QuoteColumn(Column):
    term: Term | None = None
    rank: int = 0  # of its name, among those of its term
    option: str | None = None  # where the header says that it is the calls' or the puts'

    def holding(self, term: Term | None, rank: int = 0) -> "QuoteColumn":
        return replace(self, term=term, rank=rank, field=_READ_LIKE.get(term, "") if term else "")


def option_called(text: str) -> str | None:
    """Return `call` or `put` for a heading such as Calls or PUT OPTIONS."""
    words = re.findall("[a-z]+", text.lower())
    return _OPTIONS.get(words[0]) if words and words[1:] in ([], ["options"]) else None


def _without_its_option(header: str) -> tuple[str, str | None]:
    """Return the rest of a header such as `Call Bid`, `c_Bid` or `Bid (put)`, and its option."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", header)
    for word in re.finditer("[A-Za-z]+", spaced):
        if option := _OPTIONS.get(word[0].lower()):
            return (spaced[: word.start()] + spaced[word.end() :]).replace("()", "").strip(), option
    return header, None


def _readings(header: str) -> list[tuple[str, str, str | None]]:
    """Return each name, unit and option that the header may be made of, the plainest first."""
    single = _TWIN_S_SUFFIX.sub("", header)
    rest, option = _without_its_option(single)
    with_no_unit = [] if "%" in header else [(header, "", None), (single, "", None), (rest, "", option)]
    return [*with_no_unit, (*split_unit(rest), option), (*split_unit(single), None)]


def quote_column(index: int, header: str) -> QuoteColumn:
    if len(header) > LONGEST_HEADER:
        return QuoteColumn(index, header)
    for name, unit, option in _readings(header):
        if meaning := _MEANINGS.get(bare(name)):
            return QuoteColumn(index, header, written_unit=unit, option=option).holding(*meaning)
    if len(header) > len("CE") and (option := option_called(header)):  # its cells tell prices from symbols
        return QuoteColumn(index, header, option=option).holding(Term.PRICE)
    return QuoteColumn(index, header)


def columns_in(header: Row) -> list[QuoteColumn]:
    return [quote_column(index, cell.text) for index, cell in enumerate(header.cells)]


def best(columns: Iterable[QuoteColumn], term: Term) -> list[QuoteColumn]:
    """Return the columns that have the term's likeliest name, from left to right."""
    own = [column for column in columns if column.term == term]
    return [column for column in own if column.rank == min(each.rank for each in own)]
