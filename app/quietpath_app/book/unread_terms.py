"""Finding a term of the trade in a column that is not read, such as `Sell` or `American`.

A price that went without the term would be another trade's, so the row is refused.
"""

import re
from collections.abc import Iterable
from typing import Any

from quietpath.api.spellings import bare
from quietpath_app.book import fields
from quietpath_app.book.cells import TRUTH, has_no_value
from quietpath_app.book.columns import ALSO_A_DESK_S, LONGEST_HEADER, plain_names
from quietpath_app.book.descriptions import terms_in
from quietpath_app.book.misspellings import leaves_open
from quietpath_app.book.numbers import is_number

OWN_PREFIX = "own."  # of a header whose column the user vouches for

_SIDES = dict.fromkeys(("buy", "buys", "bought", "buyer", "purchase", "long"), "buy") | dict.fromkeys(
    ("sell", "sells", "sold", "sld", "seller", "sale", "short", "written", "writer"), "sell"
)
_VERBS = ("buy", "bought", "sell", "sold")  # which give the side even at the head of a sentence
_FILLERS = ("we", "to", "open", "close", "position", "style", "exercise", "is", "flag")
_EARLY_STYLES = {"american", "bermudan"}
# A code says nothing alone, since `A` may be a rating. Its header or its column must show what it is.
_CODES = {
    "side": dict.fromkeys(("b", "l", "bot", "1", "+1"), "buy")
    | dict.fromkeys(("s", "ss", "sld", "-1"), "sell"),
    "exercise": {"a": "american", "am": "american", "b": "bermudan", "e": "european", "eu": "european"},
    "option": {"c": "call", "ce": "call", "p": "put", "pe": "put"},
}
_HEADERS_OF_CODES = {
    term: re.compile(rf"(trade|deal|client|our|opt|option)?({names})(flag|ind|indicator|code|type|style)?")
    for term, names in (
        ("side", "side|bs|ls|buy(or)?sell|long(or)?short|dir|direction|sign|way|action|pos|position"),
        ("exercise", "ex|exer|exercise|style|ae|ea|ameu|euam"),
        ("option", "cp|pc|callput|putcall|right"),
    )
}
_OFFERS_A_CHOICE = re.compile("/|buy|long", re.IGNORECASE)  # as `B/S` does, while `BS` may be a price
# Under these, `American`, `Long` and `KO` are a place, a person and a company.
_OF_A_PROPER_NAME = re.compile(
    r"(sales|trading|booking|legal|client|underlying|bloomberg|bbg)?"
    r"(region|country|location|market|exchange|sector|entity|company|desk|trader|broker|customer"
    r"|counterparty|cpty|issuer|underlying|underlier|stock|ticker|symbol|sym|root|ric)(name|code|id)?"
)
_PHRASES = re.compile(  # that describe a product wherever they stand in a text
    r"\b(?:(?:american|bermudan|european|asian|digital|binary|lookback) (?:call|put|option|style|exercise)"
    r"|(?:call|put) (?:american|bermudan)|(?:up|down) and (?:in|out)|knock (?:in|out))\b"
)
_OF_A_BARRIER = re.compile(r"\b(barrier|knock|knockin|knockout|ki|ko)\b")
_OF_A_KNOCK_IN = re.compile(r"\b(knock ?in|ki)\b")
_LEVELS = {"barrier", "lower", "upper", "protection", "autocall", "events"}  # a script's are in its events
_SHORTEST_TELLING = 3  # letters; `vol` and `put` say something, and `S` or `in` nothing
_OPPOSITES = {("side", "buy"): "sell", ("side", "sell"): "buy", ("exercise", "european"): "american"}


class UnreadColumn:
    """A column that is carried to the output, with what its header and its cells show of its meaning."""

    def __init__(self, header: str, texts: Iterable[str]) -> None:
        self.header = header
        self._name = bare(header[:LONGEST_HEADER])
        self._words = _words(header[:LONGEST_HEADER])
        self._is_exempt = header.lower().startswith(OWN_PREFIX) or _OF_A_PROPER_NAME.fullmatch(self._name)
        self._term = next(
            (term for term, names in _HEADERS_OF_CODES.items() if names.fullmatch(self._name)), ""
        )
        self._coded_term = self._term or _term_coded_by({text.lower() for text in texts if text})

    def check(self, text: str, request: dict[str, Any], quantity: float | None, has_side: bool) -> str | None:
        """Raise ValueError if the cell states a term that the trade lacks. Return any lesser doubt.

        `has_side` says that the row gives its side, in a column for that or by a negative quantity.
        """
        schema = fields.schema_of(request, "product")
        if self._is_exempt or schema is None:  # an unknown product is refused anyway
            return None
        product = request["product"] if isinstance(request["product"], dict) else {}
        stated = self._stated(text, has_side)
        is_needed = self._term == "exercise" or (self._term == "side" and quantity)
        if is_needed and not stated and (has_no_value(text) or _OFFERS_A_CHOICE.search(self.header)):
            raise self._refusal(text, f"if it is the trade's {self._term}, call it {self._term}")
        if (side := stated.pop("side", None)) and quantity and (side == "sell") != (quantity < 0):
            raise self._refusal(text, "if it is the trade's side, call it side")
        if any(_differs(name, value, schema, product) for name, value in stated.items()):
            raise self._refusal(text, "if it describes the trade, say so under type")
        if _is_nil(text):
            return None
        if self._names_a_missing_barrier(schema, product):
            raise self._refusal(text, "if the trade has a barrier, give its type and its level")
        if quantity and "multiplier" in self._words and is_number(text) and text != "1":
            raise self._refusal(text, "if it scales the quantity, call it multiplier")
        return self._check_fields_mentioned(text, request)

    def _stated(self, text: str, has_side: bool) -> dict[str, str]:
        """Return the terms that a cell states: in words, in a code, or as a yes or no to its header."""
        if value := _CODES.get(self._coded_term, {}).get(text.lower()):
            return {self._coded_term: value}
        if self._term == "exercise" and (styles := _EARLY_STYLES.intersection(_words(text))):
            return {"exercise": min(styles)}  # whatever else the cell says, as in `American (physical)`
        if (answer := TRUTH.get(text.lower())) is None:
            return _stated_in(_words(text), has_side)
        asked = _stated_in(["american" if word == "early" else word for word in self._words], has_side)
        return (
            asked if answer else {term[0]: _OPPOSITES[term] for term in asked.items() if term in _OPPOSITES}
        )

    def _names_a_missing_barrier(self, schema: Any, product: dict[str, Any]) -> bool:
        header = " ".join(self._words)
        if "protection" in schema.model_fields and _OF_A_KNOCK_IN.search(header):
            return "protection" not in product
        return bool(_OF_A_BARRIER.search(header)) and not _LEVELS & product.keys()

    def _check_fields_mentioned(self, text: str, request: dict[str, Any]) -> str | None:
        """Refuse a value under a header such as `Expected div`, where the row leaves that field empty."""
        doubt = None
        for word in (each for each in self._words if len(each) >= _SHORTEST_TELLING):
            field = plain_names().get(word, "")
            part, _, name = field.partition(".")
            if part not in fields.TYPES or name in ("", "type") or not leaves_open(request, field):
                continue
            advice = f"if it is the trade's {name}, call it {name}"
            advice += ", or give cash under dividends" if name == "dividend_yield" else ""
            if _could_fill(field, text) and word not in ALSO_A_DESK_S:
                raise self._refusal(text, advice)
            doubt = doubt or f"is not read; {advice}"
        return doubt

    def _refusal(self, text: str, advice: str) -> ValueError:
        own = f"If it is not a term, call it {OWN_PREFIX}{self.header}"
        return ValueError(f"is not read, though it says {text}; {advice}. {own}")


def _words(text: str) -> list[str]:
    """Return the words in lower case, without numbers such as a strike or a date. `SellShort` is two."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", text).replace("&", " and ")
    return [word for word in re.findall(r"[^\W_]+", spaced.lower()) if word.isalpha()]


def _term_coded_by(texts: set[str]) -> str:
    """Return the term of which a column holds several codes and nothing else, as with B and S.

    A and B alone are far likelier to be ratings or books than to be American and Bermudan.
    """
    for term, codes in _CODES.items():
        if texts <= codes.keys() and len({codes[text] for text in texts if text.isalpha()}) > 1:
            return "" if texts == {"a", "b"} else term
    return ""


def _stated_in(words: list[str], has_side: bool) -> dict[str, str]:
    """Return the terms in a text that is all terms, or else those of its unmistakable phrases.

    A remark such as `Buy back in March` does not count against a side that the row gives.
    """
    is_a_strategy = "long" in words and "short" in words
    sides = next(({"side": _SIDES[word]} for word in words if word in _SIDES and not is_a_strategy), {})
    rest = [word for word in words if word not in _SIDES and word not in _FILLERS]
    if not rest:
        return sides
    is_telling = any(len(word) >= _SHORTEST_TELLING or word in ("ki", "ko") for word in rest)
    if is_telling and rest not in (["out"], ["down"]) and (terms := terms_in(" ".join(rest))) is not None:
        return terms | sides
    terms = {"side": _SIDES[words[0]]} if words[0] in _VERBS and not has_side else {}
    for phrase in _PHRASES.findall(" ".join(words)):
        terms |= terms_in(" ".join(word for word in phrase.split() if word not in _FILLERS)) or {}
    return terms


def _differs(name: str, value: str, schema: Any, product: dict[str, Any]) -> bool:
    """Return whether the product as it was read goes against a stated term."""
    if name == "type":  # one exotic is often filed under another, as a worst-of note is under baskets
        return schema is fields.TYPES["product"]["vanilla"] and value not in ("vanilla", "script")
    if name in schema.model_fields:
        given = product.get(name, schema.model_fields[name].default)
        given = given.get("type") if isinstance(given, dict) else getattr(given, "type", given)
        return (terms_in(str(given)) or {}).get(name, given) != value
    if name == "exercise":
        return value != "european" and not {"events", "issuer_call"} & product.keys()
    return name in ("knock", "direction", "kind") and not _LEVELS & product.keys()


def _is_nil(text: str) -> bool:
    return TRUTH.get(text.lower()) is False or re.fullmatch(r"0([.,]0+)? ?%?", text) is not None


def _could_fill(field: str, text: str) -> bool:
    """Return whether the cell holds a number or a flag that the field could take."""
    kinds = fields.takes(field)
    if fields.Takes.FLAG in kinds:
        return text.lower() in TRUTH
    is_numeric = kinds & {fields.Takes.NUMBER, fields.Takes.COUNT, fields.Takes.LIST}
    return bool(is_numeric) and (is_number(text) or has_no_value(text))
