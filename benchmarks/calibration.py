"""Fitting Heston against QuantLib, and a chain of American prices against the price of a note."""

import quietpath
from benchmarks.common import show, start, timed
from benchmarks.corners import PHOENIX, THREE_SMILES, TIGHT
from tests.chains import (
    HESTON,
    american_pricer,
    exact_quotes,
    on_a_chain,
    quantlib_s_heston_error,
    skew,
    skewed_smile,
    with_spreads,
)

EXPIRIES = [
    7 * weeks for weeks in (1, 2, 3, 4, 6, 8, 10, 13, 17, 21, 26, 32, 39, 45, 52, 65, 78, 91, 104, 130)
]


def heston_fit(strikes):
    smile = skewed_smile(count=strikes)
    ours, found = timed(lambda: quietpath.calibrate({"model": smile | {"type": "heston"}}), repeats=3)
    theirs, error = timed(lambda: quantlib_s_heston_error(smile), repeats=3)
    return (
        len(found.quotes),
        1e3 * ours,
        f"{found.rms_error:.6f}",
        1e3 * theirs,
        f"{error:.6f}",
        theirs / ours,
    )


def american_chain():
    """Each run has other spreads, since a solved chain is kept."""
    prices = exact_quotes(american_pricer(HESTON, skew), days=EXPIRIES, count=50)
    models = [on_a_chain(with_spreads(prices, seed), exercise="american") for seed in range(3)]
    chain, _ = timed(lambda: quietpath.calibrate({"model": models.pop(), "cache": "off"}), repeats=3)
    request = {"model": THREE_SMILES, "product": PHOENIX, "cache": "off"} | TIGHT
    note, _ = timed(lambda: quietpath.price(request), repeats=3)
    return len(prices), chain, note, chain / note


def main():
    start()
    header = ["quotes", "ours, ms", "rms miss", "QuantLib, ms", "its rms miss", "QuantLib / ours"]
    show("A Heston fit", header, [heston_fit(strikes) for strikes in (9, 30)])
    show("A chain of Americans", ["quotes", "chain, s", "Phoenix, s", "chain / Phoenix"], [american_chain()])


if __name__ == "__main__":
    main()
