"""The schema of `heston`."""

import math
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from quietpath.api.fields import EachAsset, LeftOutIfEmpty, LeftOutIfNone, Number, Shapes
from quietpath.api.models.base import QE_ORDER, Dividend, DividendSchedule, ModelSpec, StepRule
from quietpath.api.models.market_fields import (
    Correlations,
    EachCorrelation,
    RateTerm,
    RateTerms,
    Spots,
    Volatilities,
)
from quietpath.api.models.quantities import MARKET, OWN_CORRELATION, Quantity
from quietpath.api.models.several_assets import check_each_asset, matrix_of
from quietpath.api.traits import ModelTrait

# The scheme's error grows with how far the variance moves in a step: by its noise, and by mean reversion.
_STEPS_PER_XI = 16  # a year
_LEAST_COUNTED_XI = 0.5  # so that a year has eight steps or more
_STEPS_PER_KAPPA = 3  # a year: three steps to each relaxation time
_MOST_KAPPA = 20  # a variance that reverts faster averages out within a step
_FAR_PAST_FELLER = 40  # xi^2 / (kappa theta), where Feller's bound is 2. There the steps for noise double
_BRIDGE_STEPS = 2  # times as many, since a barrier feels the variance within each step
_LEAST_STEPS = 16
# With rho > 0, the martingale correction needs steps shorter than about 2 / (rho xi). Keep well inside.
_NEEDED_STEPS_PER_XI = 2.5
# Each asset's scheme is as for one. How their steps move together is right only to first order.
_JOINT_ORDER = 1.0

_Variance = Annotated[Number, Field(ge=0, le=100)]
_Speed = Annotated[Number, Field(ge=0, le=1000)]
_Variances = Annotated[_Variance | Annotated[list[_Variance], EachAsset], Shapes("number", "list")]
_Speeds = Annotated[_Speed | Annotated[list[_Speed], EachAsset], Shapes("number", "list")]
_SPECIMEN = {"v0": 0.05, "kappa": 1.5, "theta": 0.06, "xi": 0.5, "rho": -0.6}


class Parameters(NamedTuple):
    """Of one asset."""

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    @property
    def steps_per_year(self) -> float:
        time_at_zero = min(self.xi**2 / (_FAR_PAST_FELLER * self.kappa * self.theta + 1e-12), 1)
        for_noise = _STEPS_PER_XI * (1 + time_at_zero) * max(self.xi, _LEAST_COUNTED_XI)
        for_reversion = _STEPS_PER_KAPPA * min(self.kappa, _MOST_KAPPA) if self.xi > 0 else 0.0
        return for_noise + for_reversion


class Heston(ModelSpec):
    """Stochastic variance: dv = kappa (theta - v) dt + xi sqrt(v) dW.

    With several assets, each parameter is one number or a list. A variance is driven by `rho` times its own
    spot's Brownian motion, and by independent noise.
    """

    type: Literal["heston"] = "heston"
    spot: Spots
    """Today's price; a list for several assets."""
    dividend_yield: RateTerms = 0.0
    """Continuous annual yield."""
    rate: RateTerm
    """The risk-free zero rate."""
    v0: _Variances
    """Today's variance: 0.04 is a volatility of 20%."""
    kappa: _Speeds
    """Speed of mean reversion, per year."""
    theta: _Variances
    """Long-run variance."""
    xi: Volatilities
    """Volatility of variance."""
    rho: EachCorrelation
    """Correlation of the spot with its variance."""
    correlation: Annotated[Correlations | None, LeftOutIfNone] = None
    """Of the spots' Brownian motions: one number for every pair, or a matrix. Required for several assets."""
    dividends: Annotated[DividendSchedule, LeftOutIfEmpty] = []
    """In order of time."""

    traits = frozenset(
        {
            ModelTrait.SCALE_FREE,
            ModelTrait.ADJOINT,
            ModelTrait.DETERMINISTIC_RATES,
            ModelTrait.DIFFUSION,
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.SQUARE_ROOT_FACTOR,
            ModelTrait.STOCHASTIC_VARIANCE,
        }
    )
    smooth_greeks = frozenset({"delta", "rho"})  # the others can tip a step into the scheme's other branch
    volatility_field = "v0"
    cache_coordinates = {"kappa": 1.0, "theta": 0.02, "xi": 0.2, "rho": 0.2}
    market_inputs = MARKET | {
        "v0": Quantity(least=0, usual=0.01),
        "kappa": Quantity(least=0),
        "theta": Quantity(least=0, usual=0.01),
        "xi": Quantity(least=0, usual=0.2),
        "rho": OWN_CORRELATION,
    }
    specimens = {
        "": _SPECIMEN,
        "several assets": _SPECIMEN | {"spot": [100, 96], "correlation": 0.3, "xi": [0.5, 0.3]},
        "cash dividends": _SPECIMEN | {"dividends": [{"time": 0.2, "amount": 2}]},
    }

    @property
    def held_traits(self) -> frozenset[ModelTrait]:
        """Return the traits that hold for this number of assets.

        Most of the formulas that condition on a variance take one asset.
        """
        if self.assets == 1:
            return self.traits
        of_one_asset = {
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.SQUARE_ROOT_FACTOR,
            ModelTrait.STOCHASTIC_VARIANCE,
        }
        return self.traits - of_one_asset | {ModelTrait.JOINTLY_GAUSSIAN}

    @property
    def parameters(self) -> list[Parameters]:
        columns = [np.broadcast_to(getattr(self, name), self.assets).tolist() for name in Parameters._fields]
        return [Parameters(*row) for row in zip(*columns, strict=True)]

    def step_rule(self, watched_continuously: bool) -> StepRule:
        times, assets = _BRIDGE_STEPS if watched_continuously else 1, self.parameters
        return StepRule(
            per_year=times * max(each.steps_per_year for each in assets),
            at_least=times * _LEAST_STEPS,
            needed_per_year=max(_NEEDED_STEPS_PER_XI * each.xi if each.rho > 0 else 0.0 for each in assets),
            order=QE_ORDER if self.assets == 1 else _JOINT_ORDER,
        )

    @property
    def volatility_today(self) -> float | list[float]:
        return [v0**0.5 for v0 in self.v0] if isinstance(self.v0, list) else self.v0**0.5

    @property
    def variances(self) -> dict[str, float]:
        return {"v0": np.max(self.v0), "theta": np.max(self.theta)}

    def from_volatility(self, volatility: float) -> float:
        return volatility**2

    def usual_volatilities(self, volatilities: np.ndarray) -> np.ndarray:
        return np.sqrt((volatilities**2 + np.array(self.theta)) / 2)

    def volatility_deviation(self, maturity: float) -> float:
        """Return the approximate standard deviation of the volatility at maturity, the largest of any asset.

        The square root of the variance has a volatility of xi / 2, and forgets its past over about 1 / kappa.
        """
        return max(
            each.xi / 2 * math.sqrt(maturity / (1 + each.kappa * maturity)) for each in self.parameters
        )

    @property
    def dividend_schedule(self) -> list[Dividend]:
        return self.dividends

    def correlation_matrix(self) -> np.ndarray:
        return matrix_of(self.correlation, self.assets)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_each_asset(self, self.correlation, *Parameters._fields)
        return self
