"""From FX quotes by delta to a model. No convention has a default, since a wrong one gives a wrong smile."""

from dataclasses import replace
from typing import Any

from quietpath.api.dates import Calendar
from quietpath.api.errors import QuietpathError
from quietpath_app.chain.columns import PAIRS_OF_WINGS, WINGS, Term
from quietpath_app.chain.facts import stated_number
from quietpath_app.chain.flags import Flags, require
from quietpath_app.chain.quotes import Quote, Surface, years_to
from quietpath_app.chain.table import Table
from quietpath_app.chain.volatility_surfaces import still_open

_NEEDED = {  # each option, with an example of it and its meaning
    "delta": ("spot-to-1Y", "which is spot, forward, or spot up to a tenor and then forward"),
    "premium-adjusted": ("no", "which is yes or no"),
    "butterfly": ("broker", "which is broker or smile"),
    "rate": ("5%", "that of the second currency"),
    "spot": ("1.1", "the exchange rate"),
    "dividend-yield": ("3%", "the rate of the first currency, since there are no forwards"),
    "pip": ("0.01", "what one forward point is worth"),
}
_USUAL_PIP, _YEN_S_PIP = 1e-4, 1e-2
_SPOTS_OF_THE_USUAL_PIP = 0.2, 20  # outside them, each market has a custom of its own


def fx_surface(table: Table, quotes: list[Quote], flags: Flags, calendar: Calendar) -> Surface:
    spot, rate = (stated_number(table, quotes, flags, term) for term in (Term.SPOT, Term.RATE))
    dated = [quote for quote in quotes if Term.SPOT not in quote.values]
    tenors = [_joined(table, each) for each in still_open(table, dated, calendar)]
    carry = _carry(table, quotes, tenors, flags, spot)
    conventions = {
        "delta": flags.delta,
        "premium-adjusted": flags.premium_adjusted,
        "butterfly": flags.butterfly,
    }
    needed = conventions | {"rate": rate, "spot": spot} | carry
    require({name: _NEEDED[name] for name, value in needed.items() if value is None})
    assert spot

    smiles = _whole_smiles(table, tenors)
    fields = {"spot": spot, "rate": rate, "surface": _as_json(smiles, flags, calendar)}
    if "dividend-yield" in carry:
        fields["dividend_yield"] = carry["dividend-yield"]
    else:
        fields["forwards"] = _forwards(tenors, spot, carry.get("pip"), table.notes)
    sources = [smile for smile in smiles for _ in smile.values]
    names = ("times", "volatilities", Term.ATM, *WINGS)
    return Surface(
        fields, sources, {f"{name}.{row}": each for row, each in enumerate(smiles) for name in names}
    )


def _carry(
    table: Table, quotes: list[Quote], tenors: list[Quote], flags: Flags, spot: float | None
) -> dict[str, float | None]:
    """Return what the forwards need besides the file's, by its option. It is None if nothing gives it."""
    has_forwards = any(tenor.values.keys() & {Term.FORWARD, Term.POINTS} for tenor in tenors)
    if flags.dividend_yield is not None or not has_forwards:
        return {"dividend-yield": stated_number(table, quotes, flags, Term.DIVIDEND_YIELD)}
    if spot and any(map(_needs_a_pip, tenors)):
        return {"pip": flags.pip or _usual_pip(quotes[0].underlying, spot)}
    return {}


def _joined(table: Table, quotes: list[Quote]) -> Quote:
    """Return one tenor's quotes as one, which stands on the line of its ATM."""
    holders: dict[Term, Quote] = {}
    for quote in quotes:
        for term, value in quote.values.items():
            if (earlier := holders.setdefault(term, quote)).values[term] != value:
                places = f"{table.place(earlier.row)} and {table.place(quote.row)}"
                raise QuietpathError(f"{places} differ on the {term.upper()} for {quote.expiry}; remove one.")
    return replace(
        holders.get(Term.ATM, quotes[0]), values={term: each.values[term] for term, each in holders.items()}
    )


def _needs_a_pip(tenor: Quote) -> bool:
    return Term.POINTS in tenor.values and Term.FORWARD not in tenor.values


def _usual_pip(pair: str, spot: float) -> float | None:
    if pair.endswith("JPY"):
        return _YEN_S_PIP
    least, most = _SPOTS_OF_THE_USUAL_PIP
    return _USUAL_PIP if least < spot < most else None


def _forwards(tenors: list[Quote], spot: float, pip: float | None, notes: list[str]) -> dict[str, Any]:
    outrights = {}
    for tenor in tenors:
        if Term.FORWARD in tenor.values:
            outrights[tenor.expiry] = tenor.values[Term.FORWARD]
        elif pip and Term.POINTS in tenor.values:
            outrights[tenor.expiry] = spot + pip * tenor.values[Term.POINTS]
    if pip:
        notes.append(f"The forwards are the spot plus points of {pip:g} each; --pip gives another size.")
    return {"times": list(outrights), "values": list(outrights.values())}


def _whole_smiles(table: Table, tenors: list[Quote]) -> list[Quote]:
    """Return the tenors that have an ATM, without any risk reversal or butterfly that lacks its partner."""
    smiles = []
    for tenor in tenors:
        values = tenor.values
        paired = [term for pair in PAIRS_OF_WINGS if values.keys() >= {Term.ATM, *pair} for term in pair]
        for term in (each for each in WINGS if each in values and each not in paired):
            table.notes.append(
                f"{table.place(tenor.row)}: the {term.upper()} for {tenor.expiry} was skipped, "
                "since it needs an ATM, a risk reversal and a butterfly together."
            )
        if Term.ATM in values:
            smiles.append(replace(tenor, values={term: values[term] for term in (Term.ATM, *paired)}))
    if not smiles:
        raise QuietpathError("No tenor has an ATM volatility.")
    return smiles


def _as_json(smiles: list[Quote], flags: Flags, calendar: Calendar) -> dict[str, Any]:
    has_far_wings = any(Term.RR10 in smile.values for smile in smiles)
    terms = (Term.ATM, *(WINGS if has_far_wings else PAIRS_OF_WINGS[0]))
    delta: str | list[str] | None = flags.delta
    if flags.delta and flags.delta not in ("spot", "forward"):
        last = years_to(flags.delta, calendar)
        delta = ["spot" if years_to(smile.expiry, calendar) <= last else "forward" for smile in smiles]
    return {
        "kind": "delta",
        "times": [smile.expiry for smile in smiles],
        **{term.value: [smile.values.get(term) for smile in smiles] for term in terms},
        "delta": delta,
        "premium_adjusted": flags.premium_adjusted == "yes",
        "butterfly": flags.butterfly,
    }
