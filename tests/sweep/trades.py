"""Random structured trades: notes and no-touches on smiles, cliquets, and barriers under a calibrated Heston.

Each function takes the `Desk` of families.py, and returns a model and a product.
"""

import math

DAYS_A_MONTH, WEEKS_A_MONTH = 21, 4  # whole numbers, so that each month ends on one of their dates
_LARGEST_XI = 3.5  # about the most that a fit to short expiries gives


def living(desk, maturity, calmest=0.12, wildest=0.45):
    """Start a request of a given maturity. The usual volatilities are those of indices and large shares."""
    desk.life()
    desk.maturity, desk.volatility = maturity, desk.between(calmest, wildest)
    desk.deviation = desk.volatility * maturity**0.5


def _smile(desk):
    """Return a local grid with no dated dividends, which smile_grid.py does not pay."""
    return {name: value for name, value in desk.local_grid().items() if name != "dividends"}


def _calibrated_heston(desk):
    """Return a Heston whose variance reaches zero, since 2 kappa theta / xi^2 is far below one."""
    v0, kappa, feller_ratio = desk.volatility**2, desk.between(0.7, 16), desk.between(0.08, 0.4)
    theta = v0 * desk.between(0.4, 2)
    xi = min((2 * kappa * theta / feller_ratio) ** 0.5, _LARGEST_XI)
    kappa = feller_ratio * xi**2 / (2 * theta)
    terms = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": desk.uniform(-0.85, -0.3)}
    return {"type": "heston"} | desk.market(curves=0) | terms


def _phoenix(desk, observations, spots):
    """Return a note that nobody may call, at the levels of a term sheet. Some were struck a while ago."""
    moved = desk.choice([0, 0.2]) * desk.deviation
    initial = [spot * math.exp(desk.gauss(0, moved)) for spot in spots]
    protection = math.exp(-desk.uniform(0.8, 1.8) * min(desk.deviation, 0.4))
    return {
        "type": "autocallable",
        "maturity": desk.maturity,
        "observations": observations,
        "initial": initial if len(initial) > 1 else initial[0],
        "notional": desk.choice([1.0, 100.0]),
        "coupon": desk.uniform(0.05, 0.14) * desk.maturity / observations,
        "coupon_barrier": protection ** desk.choice([1, 0.7, 0.5]),
        "memory": desk.sometimes(0.5),
        "protection": protection,
    }


def _autocall(desk, observations):
    """Return one level, or levels that step down by 1% after an observation with no call."""
    level = desk.choice([0.95, 1.0, 1.0, 1.05])
    stepping_down = [None, *(level - 0.01 * date for date in range(observations - 1))]
    return {"autocall": desk.choice([level, stepping_down])}


def autocallable(desk):
    """It is observed each quarter, and its protection at maturity alone."""
    quarters = desk.choice([4, 8, 12, 20])
    living(desk, quarters / 4)
    return _smile(desk), _phoenix(desk, quarters, [desk.spot]) | _autocall(desk, quarters)


def knock_in_note(desk):
    """Its protection is watched each day or each week."""
    quarters, watches_a_month = desk.choice([(4, DAYS_A_MONTH), (7, DAYS_A_MONTH), (12, WEEKS_A_MONTH)])
    living(desk, quarters / 4)
    watch = {"protection_monitoring": 3 * quarters * watches_a_month}
    return _smile(desk), _phoenix(desk, quarters, [desk.spot]) | _autocall(desk, quarters) | watch


def callable_note(desk):
    """Its issuer may call it each quarter, or with each monthly coupon."""
    quarters = desk.choice([4, 8])
    living(desk, quarters / 4)
    observations = quarters * desk.choice([1, 3])
    calls = {"issuer_call": desk.choice([quarters, observations])}
    return _smile(desk), _phoenix(desk, observations, [desk.spot]) | calls


def worst_of_note(desk):
    """It is on two smiles, and may have a monthly knock-in or an issuer's call."""
    maturity, observations = desk.choice([(1, 4), (1.5, 6), (3, 6)])
    smiles = []
    for _ in range(2):
        living(desk, maturity, calmest=0.18, wildest=0.35)  # near enough for both to share their nodes
        smiles.append(_smile(desk))
    model = {name: [smile[name] for smile in smiles] for name in ("spot", "dividend_yield", "surface")}
    model |= {"type": "local_volatility", "rate": smiles[0]["rate"], "correlation": desk.uniform(0.3, 0.9)}
    contract = _phoenix(desk, observations, model["spot"])
    if desk.sometimes(0.3):
        contract["protection_monitoring"] = round(12 * maturity)
    if desk.sometimes(0.3):
        return model, contract | {"issuer_call": observations}
    return model, contract | _autocall(desk, observations)


def double_no_touch(desk):
    """Its levels are some deviations away, on a currency's volatility."""
    living(desk, desk.choice([1, 3, 6, 12]) / 12, calmest=0.06, wildest=0.2)
    lower, upper = (desk.spot * math.exp(side * desk.uniform(0.7, 2) * desk.deviation) for side in (-1, 1))
    terms = {"kind": "no_touch", "lower": lower, "upper": upper, "cash": desk.choice([1.0, 100.0])}
    return _smile(desk), {"type": "touch", "maturity": desk.maturity, "monitoring": "continuous"} | terms


def _cliquet(desk, resets):
    """Return a cliquet whose bounds are whole ticks, as cliquets.py needs. Most hold their fixing still."""
    period_deviation = desk.deviation / resets**0.5
    tick = round(desk.uniform(0.15, 0.35) * period_deviation, 3)
    floor, cap = desk.choice([(-1, 1), (-2, 2), (-3, 3), (-1, 2), (-1, 3), (0, 3)])
    contract = {"type": "cliquet", "maturity": desk.maturity, "resets": resets, "notional": 100.0}
    contract |= {"local_floor": floor * tick, "local_cap": cap * tick}
    if desk.sometimes(0.75):
        # A floor at the middle of the sum's range binds about half of the time.
        contract["global_floor"] = resets * (floor + cap) // 2 * tick
    if desk.sometimes(0.7):
        contract["last_fixing"] = desk.spot * math.exp(desk.gauss(0, 0.3) * period_deviation)
        contract["accrued"] = desk.randint(0, 2) * tick
    return contract


def heston_cliquet(desk):
    maturity, resets = desk.choice([(1, 4), (1, 12), (3, 12), (3, 36)])
    living(desk, maturity)
    model = _calibrated_heston(desk) if desk.sometimes(0.6) else desk.heston(curves=0)
    return model, _cliquet(desk, resets)


def smile_cliquet(desk):
    maturity, resets = desk.choice([(1, 4), (1, 12), (2, 8), (3, 12)])
    living(desk, maturity)
    return _smile(desk), _cliquet(desk, resets)


def calibrated_barrier(desk):
    """It is a continuous knock-out, whose barrier is up to two deviations away."""
    living(desk, desk.choice([0.25, 0.5, 1, 2]))
    model, contract = _calibrated_heston(desk), desk.barrier("continuous", ["out"])
    side = 1 if contract["direction"] == "up" else -1
    barrier = desk.spot * math.exp(side * desk.between(0.4, 2) * desk.deviation)
    strike = desk.spot * math.exp(desk.uniform(-0.3, 0.3) * desk.deviation)  # short of any barrier
    return model, contract | {"barrier": barrier, "strike": strike}
