"""The scheme by which JAX and Dr.Jit both price the Phoenix, and the numbers that their kernels read.

A period is the time from one observation to the next. It has equal log-Euler steps, which read tables.

The draws are a Brownian bridge. A path's first Sobol coordinates give its motions at maturity, and the next
ones give each period's share of what is left. Pseudo-random draws share that out among the period's steps.
A note that is called early then needs no later draws, and the error is as small as that of a full bridge.

The note lives for under 6 of its 20 periods on average. So a lane of a vector begins a new path as soon as
its note has ended, and each lane keeps its own date.

The Greeks are by forward mode, with each trigger smoothed to a ramp. An asset's path depends on its own
spot and volatility alone, so two tangents of each path give all six Greeks, and nothing is stored.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import qmc

from benchmarks.peers.interpolation import interpolation_weights
from benchmarks.peers.measuring import repeat, to_tolerance

SCRAMBLES = 32  # they give an error to an eighth of itself
PATIENCE = 12  # seconds, so that a peer takes under half a minute on a case
TABLE_NODES = 127  # the local grid's 64 and those half-way between, so that resampling it changes little
SOBOL_BITS = 23  # so that the middle of each cell is exact in single precision
HALF_BITS = 10  # of a path's index, for each of the two tables of digits; a run has at most 2^20 paths


@dataclass(frozen=True)
class Settings:
    """They are the cheapest that keep a case's bias within its tolerance."""

    steps: int  # in a period
    widths: dict  # of each trigger's ramp, in the log of the performance; 0 leaves it a step
    greeks: tuple = ()


TRIGGERS = "autocall", "coupon_barrier", "protection"
# Measured against the true values of `benchmarks/phoenix.py`, on 2 to 4 million paths each:
#
#     steps in all                 100     200     400   1,000    standard error
#     bias of the price         -0.168  -0.098  -0.047  -0.013    0.004 to 0.007
#
# That is about -18 / steps, so a tolerance of 0.02 takes 900 steps.
PRICE_SETTINGS = Settings(45, dict.fromkeys(TRIGGERS, 0))
# The steps move a delta by about 1.3 / steps and a vega by -110 / steps. These ramps alone move a delta by
# about -0.005, which is its tolerance, and a vega by 0.2. With both, on 200 steps, the largest biases were
# 0.002 and -0.39, against tolerances of 0.005 and 0.45. So the peers gain from the two partly cancelling.
RISK_SETTINGS = Settings(
    10, {"autocall": 0.12, "coupon_barrier": 0.25, "protection": 0.35}, ("delta", "vega")
)
SETTINGS = {"phoenix": PRICE_SETTINGS, "phoenix_risk": RISK_SETTINGS}


class Scheme:
    """It holds what a kernel reads. A path's state is the log of each asset's performance."""

    def __init__(self, case, settings):
        model, terms = case["model"], case["product"]
        self.steps, self.widths, self.greeks = settings.steps, settings.widths, settings.greeks
        self.spots, self.assets = model["spot"], len(model["spot"])
        self.periods, self.notional, self.coupon = terms["observations"], terms["notional"], terms["coupon"]
        self.log_levels = {trigger: math.log(terms[trigger]) for trigger in TRIGGERS}

        years_a_period = terms["maturity"] / self.periods
        years_a_step = years_a_period / self.steps
        self.root_step = math.sqrt(years_a_step)
        self.drift = model["rate"] * years_a_step
        self.discounts = np.exp(-model["rate"] * years_a_period * np.arange(1, self.periods + 1))
        self.loadings = principal_components(model["correlation"], self.assets)

        # The assets have one spot and one set of strikes, so their tables have the same nodes.
        strikes = model["surface"][0]["strikes"]
        log_ends = np.log(np.array([strikes[0], strikes[-1]]) / self.spots[0])
        nodes, spacing = np.linspace(*log_ends, TABLE_NODES, retstep=True)
        self.lowest, self.spacing = float(nodes[0]), float(spacing)
        middles = years_a_step * (np.arange(self.periods * self.steps) + 0.5)
        tables = [resampled(each, middles, self.spots[0] * np.exp(nodes)) for each in model["surface"]]
        self.deviations = self.root_step * np.stack(tables, axis=1)  # [step, asset, node]

    def sobol_tables(self, seed):
        """Return two tables of scrambled digits, each [dimension, half of a path's index].

        A point's digits are the XOR of the direction numbers that its index's bits pick. So they are the XOR
        of an entry for the low half of those bits and one for the high half.
        """
        dimensions = self.assets * (1 + self.periods)  # for maturity, and then for each period
        sobol = qmc.Sobol(dimensions, bits=SOBOL_BITS, rng=seed)  # which keeps its direction numbers private
        low = every_xor(sobol._sv[:, :HALF_BITS])
        high = every_xor(sobol._sv[:, HALF_BITS : 2 * HALF_BITS])
        return low ^ sobol._shift[:, None], high

    def numbers(self, price, slopes):
        """Return the race's numbers. `slopes` are in each asset's log spot, and then in each volatility."""
        if not self.greeks:
            return {"price": float(price)}
        in_log_spots, vegas = np.array(slopes).reshape(len(self.greeks), self.assets)
        deltas = in_log_spots / self.spots
        return {
            f"{greek} {asset}": float(value)
            for greek, values in zip(self.greeks, (deltas, vegas), strict=True)
            for asset, value in enumerate(values)
        }


def principal_components(correlation, assets):
    """Return the loadings, [asset, factor], with the largest factor first for the best Sobol coordinate."""
    matrix = np.full((assets, assets), correlation)
    np.fill_diagonal(matrix, 1)
    variances, directions = np.linalg.eigh(matrix)
    return (directions * np.sqrt(variances))[:, ::-1]


def resampled(surface, times, spots):
    """Return a local grid's volatilities, [time, spot]."""
    in_time = interpolation_weights(times, surface["times"])
    in_spot = interpolation_weights(spots, surface["strikes"])
    return in_time @ np.array(surface["volatilities"]) @ in_spot.T


def every_xor(directions):
    """Return, for each index, the XOR of the columns that its bits pick."""
    table = np.zeros_like(directions[:, :1])
    for column in directions.T:
        table = np.hstack([table, table ^ column[:, None]])
    return table


def phoenix_entries(make_run, case):
    """Yield a peer's entry. `make_run(scheme)` returns its run for `measuring`, compiled beforehand."""
    scheme = Scheme(case, SETTINGS[case["name"]])
    runs_of = partial(repeat, make_run(scheme), repeats=SCRAMBLES)
    method = "forward mode on ramps" if scheme.greeks else "no smoothing"
    settings = f"{scheme.periods * scheme.steps} log-Euler steps, Sobol points, Brownian bridge, {method}"
    yield to_tolerance(settings, runs_of, case, PATIENCE)
