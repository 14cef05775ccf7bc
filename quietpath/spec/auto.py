"""`auto`: the technique and sampler that reach a tolerance soonest, training included.

The rules come from `python -m benchmarks.auto`, which races every choice. They look only at the request,
so the choice is repeatable and costs nothing; a race at run time would take longer than most jobs do.
"""

import math

import numpy as np

from quietpath.spec import resolution
from quietpath.spec.capabilities import CONDITIONINGS, Case, served
from quietpath.spec.products import Barrier, Basket
from quietpath.spec.requests import Sampler
from quietpath.spec.techniques import (
    ConditionalMonteCarlo,
    ControlVariates,
    ImportanceSampling,
    Plain,
    Technique,
)

_REMOTE = 2.0  # standard deviations; beyond them, moving the paths pays for its training


def fastest(case: Case) -> tuple[Technique, Sampler]:
    if case.early:  # a one-factor martingale leaves so little that Sobol points cannot pay for themselves
        return ControlVariates(), "pseudo" if resolution.has_one_factor(case.request) else "sobol"
    strongest = next(iter(served(CONDITIONINGS, case)), None)
    if strongest == "last_step" and case.lognormal and not case.pays_cash:
        return ConditionalMonteCarlo(), "pseudo"  # a closed form
    if strongest not in (None, "last_step", "survival"):
        return ConditionalMonteCarlo(), "sobol"
    if _remoteness(case) > _REMOTE:
        return ImportanceSampling(), "sobol"
    floating_asian = case.product == "asian" and case.request.product.strike == "floating"
    dated_barrier = case.product == "barrier" and not case.continuous and not case.has_factor
    if case.product == "digital" or floating_asian or dated_barrier:
        return ConditionalMonteCarlo(), "sobol"
    # Sobol points already integrate most of what a control explains, unless it shares the payoff's kink.
    return ControlVariates() if case.product in ("vanilla", "barrier") else Plain(), "sobol"


def _remoteness(case: Case) -> float:
    """Roughly how many standard deviations the market must move for the product to pay."""
    product, market, maturity = case.request.product, case.timeline.market, case.timeline.maturity
    if isinstance(product.strike, str) or case.timeline.past or vars(product).get("running_extreme"):
        return 0.0
    rate, yields, _ = market.average(maturity)
    forwards = market.spot * np.exp((rate - yields) * maturity)
    deviations = resolution.usual_volatilities(market, maturity) * math.sqrt(maturity) + 1e-12
    if isinstance(product, Basket):
        forwards = forwards * product.weights_for(case.assets)
        if product.combine == "sum":
            risks = forwards * deviations
            variance = risks @ getattr(market.spec, "correlation_matrix", lambda: np.ones((1, 1)))() @ risks
            return product.sign * (product.strike - forwards.sum()) / math.sqrt(max(variance, 1e-24))
    if isinstance(product, Barrier) and product.rebate:
        return 0.0
    distances = product.sign * np.log(max(product.strike, 1e-12) / np.abs(forwards).clip(1e-300)) / deviations
    if isinstance(product, Barrier) and product.knock == "in":
        return max(distances[0], abs(math.log(product.barrier / market.spot[0])) / deviations[0])
    if case.combine == ("min" if product.sign > 0 else "max"):  # every asset must get there
        return float(np.linalg.norm(np.maximum(distances + 0.5, 0)))
    return float(distances.min()) * (1.7 if case.product == "asian" else 1.0)
