"""The words in which a desk describes a trade: `American put`, `up-and-out call`, `Sell`."""

import re

from quietpath.api.spellings import bare, canonical
from quietpath_app.book.fields import TYPES

_CHOICES = {
    "type": tuple(TYPES["product"]),
    "option": ("call", "put"),
    "exercise": ("european", "american", "bermudan"),
    "direction": ("up", "down"),
    "knock": ("in", "out"),
    "combine": ("min", "max"),
    "kind": ("one_touch", "no_touch"),
}
_SHORT_STYLES = (
    dict.fromkeys(("e", "eu", "euro"), "european")
    | dict.fromkeys(("a", "am", "amer"), "american")
    | {"berm": "bermudan"}
)
_EUROPEAN_CODES = re.compile(r"\b([cp])e\b")  # CE and PE, as Indian exchanges write them
_FILLERS = ("and", "option", "knock", "note", "plain", "equity", "stock", "index", "fx", "otc", "listed")
_MOST_WORDS = 8
_SIGNS = dict.fromkeys(("buy", "b", "bought", "bot", "long", "l"), 1) | dict.fromkeys(
    ("sell", "s", "sold", "sld", "ss", "short"), -1
)


def _term(words: list[str]) -> tuple[str, str] | None:
    written = " ".join(words)
    for field, names in _CHOICES.items():
        if (name := canonical(_SHORT_STYLES.get(written, written), names)) in names:
            return field, name
    return None


def terms_in(text: str) -> dict[str, str] | None:
    """The product's fields that the text gives; None unless every word of it is understood."""
    spelt_out = _EUROPEAN_CODES.sub(r"\1 european", text.lower())
    words = [word for word in re.split(r"[\s_&-]+", spelt_out) if word and word not in _FILLERS]
    if len(words) > _MOST_WORDS or not re.fullmatch(r"\w[\w\s&-]*", text):
        return None
    terms: dict[str, str] = {}
    while words:
        longest_first = ((count, _term(words[:count])) for count in range(len(words), 0, -1))
        count, term = next((each for each in longest_first if each[1]), (0, None))
        if term is None or terms.setdefault(*term) != term[1]:
            return None
        words = words[count:]
    return terms


def implied_type(product: dict[str, object]) -> str:
    """Of a product whose row does not name one."""
    if "direction" in product and "knock" in product:
        return "barrier"
    if "combine" in product:
        return "basket"
    return "touch" if "kind" in product else "vanilla"


def sign_of(side: str) -> int | None:
    """By its first word, as in `Sell to open`."""
    return _SIGNS.get(bare(side.partition(" ")[0]))
