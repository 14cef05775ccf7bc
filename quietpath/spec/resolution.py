"""How many time steps and exercise dates keep the discretisation bias inside the accuracy asked."""

import math

import numpy as np

from quietpath.spec.market import Market
from quietpath.spec.models import BlackScholesCir, Heston, Merton
from quietpath.spec.products import Basket
from quietpath.spec.requests import Request


def has_one_factor(request: Request) -> bool:
    """Whether the option's value is a function of one price: the spot, or a geometric basket."""
    model, product = request.model, request.product
    if isinstance(model, Heston | BlackScholesCir):
        return False
    if not isinstance(product, Basket):
        return True
    weights = product.weights_for(model.assets)
    if product.combine == "geometric":
        return weights == [1] or not getattr(model, "dividends", None)
    return model.assets == 1 and weights[0] > 0


def training_paths(dates: int, assets: int, classic: bool) -> int:
    """Enough for the regression's noise not to matter, in bounded time and memory."""
    paths = 100_000 if classic else 32_768 * min(10 / dates, 1) ** 0.5
    return 1024 * max(round(min(paths, 6e7 / (dates * (assets + 4))) / 1024), 2)


def mesh_paths(request: Request, market: Market, maturity: float, dates: int) -> int:
    """A mesh's policy loses about in proportion to assets / size; its training takes dates x size^2."""
    wanted = 1000 * min(request.model.assets, 5) * fineness(request, market, maturity)
    return 100 * round(min(wanted, (5e8 / dates) ** 0.5) / 100)


def usual_volatilities(market: Market, maturity: float) -> np.ndarray:
    """Of each asset up to maturity, with whatever the model adds."""
    model, volatilities = market.spec, market.average(maturity)[2]
    if isinstance(model, Heston):
        return np.sqrt((volatilities**2 + model.theta) / 2)
    if isinstance(model, Merton):
        return np.sqrt(
            volatilities**2 + model.jump_intensity * (model.jump_mean**2 + model.jump_volatility**2)
        )
    return volatilities


def fineness(request: Request, market: Market, maturity: float) -> float:
    """How many times tighter than the default the tolerance is, for an option near the money; 1 to 64."""
    if request.tolerance is None:
        return 1.0
    volatility = float(usual_volatilities(market, maturity).mean())
    usual_price = (
        getattr(request.product, "cash", market.spot.mean() * volatility * math.sqrt(maturity)) * 0.4
    )
    return min(max(0.001 * usual_price / request.tolerance, 1.0), 64.0)


def american_dates(request: Request, market: Market, maturity: float) -> int:
    """What extrapolation leaves falls about as dates^-1.5. Counts move in eights, so artifacts carry over."""
    rate, yields, _ = market.average(maturity)
    carry = max(abs(rate), abs(yields).max()) * maturity
    dates = (56 if has_one_factor(request) else 24) * min(max(carry / 0.1, 1), 16) ** 0.5
    if has_one_factor(request):
        dates *= fineness(request, market, maturity) ** 0.4
    return 8 * round(dates / 8)


def steps_per_year(request: Request, market: Market, maturity: float, warnings: list[str]) -> float:
    """Zero where the product's own dates are enough."""
    model, continuous = market.spec, request.product.schedule[1] == "continuous"
    least = 0.0
    if isinstance(model, Heston):
        least = 2.5 * model.xi * (model.rho > 0)  # or QE's martingale correction may not exist
        at_zero = min(model.xi**2 / (40 * model.kappa * model.theta + 1e-12), 1)  # far past Feller's bound
        per_year = 16 * (1 + at_zero) * max(model.xi, 0.5) + 3 * min(model.kappa, 20) * (model.xi > 0)
        at_least = 16
        if continuous:
            per_year, at_least = 4 * per_year, 64
    elif isinstance(model, BlackScholesCir):
        per_year, at_least = 4 + 2 * min(model.rate_speed, 20), 8
    elif isinstance(model, Merton) and continuous and model.jump_intensity:
        per_year, at_least = min(128 * model.jump_intensity, 1024), 32
    else:
        if request.steps_per_year:
            warnings.append(
                "steps_per_year has no effect: this model is simulated exactly on the product's dates."
            )
        return 0.0
    if request.steps_per_year or maturity == 0:
        return max(request.steps_per_year or 0, least)
    steps = max(per_year * maturity, at_least) * fineness(request, market, maturity) ** 0.5
    return max(min(8 * round(steps / 8), 8192) / maturity, least)
