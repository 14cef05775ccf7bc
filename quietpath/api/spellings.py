"""How papers and desks spell the names of things.

Only letters and digits count, in any case: `Black-Scholes`, `black scholes` and `BlackScholes` are one name.
"""

import functools
import re
from collections.abc import Iterable
from typing import Any

# Other names for a value. Each is accepted wherever that value is, and means nothing else there.
_VALUES = {
    "black_scholes": ("bs", "bsm", "black scholes merton", "gbm", "geometric brownian motion"),
    "black_scholes_cir": ("bs cir",),
    "local_volatility": ("local vol", "lv", "dupire"),
    "merton": ("merton jump diffusion", "jump diffusion"),
    "digital": ("binary", "cash or nothing"),
    "autocallable": ("autocall",),
    "cliquet": ("ratchet",),
    "call": ("c", "ce"),
    "put": ("p", "pe"),
    "in": ("knock in", "ki"),
    "out": ("knock out", "ko"),
    "min": ("minimum", "worst", "worst of"),
    "max": ("maximum", "best", "best of"),
    "semiannual": ("semiannually", "half yearly"),
    "annual": ("annually", "yearly"),
    "plain": ("mc", "monte carlo", "plain mc", "plain monte carlo", "crude", "crude mc", "crude monte carlo"),
    "cv": ("control variate", "control variates"),
    "is": ("importance", "importance sampling"),
    "cmc": ("conditional", "conditional mc", "conditional monte carlo"),
    "nested_cmc": ("ncmc", "nested", "nested conditional mc", "nested conditional monte carlo"),
    "sdmc": ("structured database", "structured database mc", "structured database monte carlo"),
    "pseudo": ("pseudo random",),
    "antithetic": ("antithetics", "antithetic variates"),
    "sobol": ("qmc", "quasi monte carlo", "quasi random"),
    "longstaff_schwartz": ("lsm", "lsmc", "least squares", "least squares monte carlo"),
    "tsitsiklis_van_roy": ("tvr",),
    "mesh": ("stochastic mesh",),
    "act/365f": (
        "act/365",
        "act/365 fixed",
        "actual/365",
        "actual/365f",
        "actual/365 fixed",
        "a/365",
        "a/365f",
    ),
    "act/360": ("actual/360", "a/360"),
    "bus/252": ("business/252", "bd/252"),
}

# Other names for a field. A request that uses one is told the right name; a book's header may use them.
FIELD_NAMES = {
    "spot": ("s", "s0", "spot price", "underlying price", "stock price", "share price", "underlying spot"),
    "strike": ("k", "strike price", "exercise price", "strike level"),
    "rate": (
        "r",
        "rf",
        "interest rate",
        "risk free",
        "risk free rate",
        "riskless rate",
        "domestic rate",
        "rd",
    ),
    "dividend_yield": (
        "q",
        "yield",
        "div",
        "dividend",
        "div yield",
        "dividend rate",
        "div rate",
        "div yld",
        "divs",
        "foreign rate",
    ),
    "volatility": ("vol", "sigma", "iv", "implied vol", "implied volatility"),
    "correlation": ("corr", "correl"),
    "maturity": (
        *("t", "expiry", "expiration", "expires", "tenor", "ttm", "tte", "years", "time to maturity"),
        *("time to expiry", "expiry date", "expiration date", "maturity date", "exp date"),
    ),
    "option": (
        "option type",
        "call put",
        "put call",
        "cp",
        "pc",
        "cp flag",
        "right",
        "ce pe",
        "opt type",
        "option typ",
    ),
    "exercise": ("style", "exercise style", "exercise type", "option style"),
    "autocall": ("autocall level", "autocall barrier", "autocall trigger"),
    "protection": ("protection level", "protection barrier", "ki level", "knock in level"),
    "observations": ("obs freq", "observation frequency", "observation dates"),
    "initial": ("initial level",),
    "cash": ("payout",),
    "payment": ("payment date",),
    "barrier": ("barrier level",),
    "xi": ("vol of vol", "volvol"),
    "valuation_date": ("as of", "as of date", "pricing date", "val date", "evaluation date", "today"),
    "day_count": ("day count convention", "day count basis"),
    "paths": ("n paths", "num paths", "simulations", "samples"),
    "tolerance": ("tol",),
    "technique": ("variance reduction",),
    "quantity": ("qty", "units", "contracts", "lots", "position", "position size"),
}

_LONGEST_NAME = 60


def bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


@functools.cache
def _by_spelling(names: tuple[str, ...]) -> dict[str, str]:
    others = {bare(other): name for name in names for other in _VALUES.get(name, ())}
    return others | {bare(name): name for name in names}


def canonical(written: Any, names: Iterable[str]) -> Any:
    """Return the one of `names` that is meant; or else what was written, for its field to refuse."""
    names = tuple(names)
    if not isinstance(written, str) or written in names or len(written) > _LONGEST_NAME:
        return written
    return _by_spelling(names).get(bare(written), written)
