"""What Greeks cost, as a multiple of the price alone on the same paths."""

from functools import partial

from benchmarks.common import show, start, timed
from tests.support import ASIAN_MODEL, asian, black_scholes, price, product

BASKET = black_scholes([100] * 20, correlation=0.3), product("basket", combine="sum")
CASES = {
    "Asian: delta, vega, rho": ((ASIAN_MODEL, asian()), ["delta", "vega", "rho"]),
    "20-asset basket: all deltas": (BASKET, ["delta"]),
}


def main():
    start()
    rows = []
    for name, (case, greeks) in CASES.items():
        for technique in ("plain", "cv", "cmc", "auto"):
            run = partial(price, *case, technique=technique, paths=1 << 18)
            times = [(timed(run)[0], timed(partial(run, greeks=greeks))[0]) for _ in range(4)]
            alone, together = map(min, zip(*times, strict=True))
            rows.append((name, technique, alone, together, together / alone))
    show("262,144 paths", ["case", "technique", "price, s", "with Greeks, s", "ratio"], rows)


if __name__ == "__main__":
    main()
