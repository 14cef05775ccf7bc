"""Which of a request's numbers are decimal fractions, so that 5% means 0.05."""

_FRACTIONS = {
    *("rate", "dividend_yield", "fraction", "volatility", "volatilities", "fx_volatility", "correlation"),
    *("v0", "theta", "xi", "rho", "jump_mean", "jump_volatility", "rate_mean", "rate_volatility"),
    *("weights", "moneyness", "local_floor", "local_cap", "global_floor", "global_cap", "accrued"),
    *("autocall", "coupon", "coupon_barrier", "protection", "relative_tolerance", "drift"),
    *("funding_spread", "spreads", "atm", "rr25", "bf25", "rr10", "bf10"),
}


def is_a_fraction(path: str) -> bool:
    """Return whether a percentage has one meaning in the field. For a strike, say, it has none."""
    names = [name for name in path.split(".") if not name.isdecimal() and name != "values"]
    if names == ["scenarios", "spot"]:  # a relative move
        return True
    return bool(names) and names[-1] in _FRACTIONS and not {"greek_tolerance", "variables"} & set(names)
