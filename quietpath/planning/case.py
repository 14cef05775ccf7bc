"""A product under a model, and the facts about the pair. Each fact is decided here and nowhere else."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietpath.api.models.base import ModelSpec, StepRule
from quietpath.api.products.base import ProductSpec
from quietpath.api.requests import Request
from quietpath.api.script.contract import Contract
from quietpath.api.script.dependence import Dependence
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.market.market import Market, Outlook
from quietpath.market.surfaces import ImpliedSurface
from quietpath.planning.preintegration import has_a_near_trigger
from quietpath.planning.resolution import Resolution

_LEAST_EIGENVALUE = 1e-8  # of a correlation matrix that is inverted
_MOST_SPREAD = 2.0  # beyond it, a grid's levels are too far apart where the volatility usually is
# Deviations. From any nearer, a jump that comes before the first hit is too rare for a table's few paths to
# show, and yet holds about 1% of the value.
_NEAREST_BARRIER_WITH_JUMPS = 0.03
_MOST_TENSOR_ASSETS = 3  # with four, a spline that is any better than a regression costs more than it saves
_MOST_TENSOR_DEVIATION = 1.0  # of a log spot; beyond it, a call's value is far from straight in an outer cell
_BRIDGE_STEPS = StepRule(per_year=24, at_least=16)  # where only a barrier on several assets needs any


@dataclass(frozen=True)
class Case:
    request: Request
    model: ModelSpec  # the request's own, or one that a policy trains under
    market: Market
    maturity: float
    schedule: np.ndarray  # the product's times, past ones included
    resolution: Resolution
    payment: float  # when what falls due at maturity is paid
    contract: Contract | None  # the script that the product stands for
    origin: "Case | None" = None  # the case as it was, if a market input has been bumped
    tightness: float | None = None  # of the tolerance that sizes its time grid, if not the request's own
    kept_traits: frozenset[ModelTrait | ProductTrait] | None = None  # in a scenario, those of today's market

    @property
    def base(self) -> "Case":
        return self.origin or self

    def __str__(self) -> str:
        style = f"{self.style} " if self.early else ""
        dividends = " with cash dividends" if self.pays_cash else ""
        return f"this {style}{self.product.name} under {self.model.type}{dividends}"

    @cached_property
    def traits(self) -> frozenset[ModelTrait | ProductTrait]:
        if self.kept_traits is not None:
            return self.kept_traits
        of_product = (
            self.contract.traits if self.contract else self.product.traits(self.market, self.schedule)
        )
        return self.model.held_traits | of_product

    def has(self, *traits: ModelTrait | ProductTrait) -> bool:
        return self.traits.issuperset(traits)

    # The contract.

    @property
    def product(self) -> ProductSpec:
        return self.request.product

    @cached_property
    def style(self) -> str:
        return "bermudan" if self.contract and self.contract.logic.side else self.product.right.type

    @property
    def early(self) -> bool:
        return self.style != "european"

    @property
    def continuous(self) -> bool:
        """Return whether the product monitors the spot between the nodes of the time grid too."""
        return self.contract.watch is not None if self.contract else self.product.watches_continuously

    # The model.

    @cached_property
    def assets(self) -> int:
        return self.model.assets

    @cached_property
    def pays_cash(self) -> bool:
        """Return whether an asset pays a cash dividend, or may under a bump, as a dividend of zero would."""
        has_amounts = any(dividend.amount is not None for dividend in self.model.dividend_schedule)
        is_bumped = has_amounts and self.market.dividends.times.size and "sensitivities" in self.request.risks
        return bool(is_bumped or self.market.dividends.amounts.any())

    @cached_property
    def lognormal(self) -> bool:
        return self.has(ModelTrait.CONDITIONALLY_GAUSSIAN, ModelTrait.LOGNORMAL)

    @property
    def has_factor(self) -> bool:
        """Return whether one log spot is Gaussian given a random factor. Those formulas take one asset."""
        return self.has(ModelTrait.CONDITIONALLY_GAUSSIAN) and not self.lognormal and self.assets == 1

    @property
    def has_known_factor(self) -> bool:
        """Return whether the model has a random factor of a kind whose moments are known."""
        return self.has_factor and (self.has(ModelTrait.SQUARE_ROOT_FACTOR) or self.has(ModelTrait.JUMPS))

    @cached_property
    def conditionally_gaussian(self) -> bool:
        return self.lognormal or self.has_factor

    @property
    def has_proxy(self) -> bool:
        """Return whether a Black-Scholes proxy can be driven by the same Brownian motions."""
        return self.conditionally_gaussian or self.has(ModelTrait.DIFFUSION)

    @property
    def has_surfaces(self) -> bool:
        """Return whether the market has volatility surfaces, whose vanillas the model reprices."""
        return bool(self.market.surfaces)

    @property
    def surfaces_follow_spots(self) -> bool:
        """Return whether a spot takes its surface along when it is bumped."""
        return self.has_surfaces and self.request.has_sticky_moneyness

    @property
    def spots_move_local_volatility(self) -> bool:
        """Return whether a spot's bump changes the local volatility, as it does when quotes are refitted."""
        is_fitted = any(isinstance(surface, ImpliedSurface) for surface in self.market.surfaces)
        return is_fitted or self.surfaces_follow_spots

    @property
    def spots_are_the_state(self) -> bool:
        return self.has(ModelTrait.SPOTS_ARE_THE_STATE)

    @property
    def has_known_steps(self) -> bool:
        """Return whether a step's law is known before its draw, as the bridge and one-step survival need."""
        return self.conditionally_gaussian or (self.spots_are_the_state and self.assets == 1)

    @cached_property
    def least_eigenvalue(self) -> float:
        """Return the least eigenvalue of the assets' correlation matrix."""
        return float(np.linalg.eigvalsh(self.market.correlation)[0])

    @property
    def has_invertible_correlation(self) -> bool:
        return self.assets == 1 or self.least_eigenvalue > _LEAST_EIGENVALUE

    @property
    def has_common_direction(self) -> bool:
        """Return whether one normal draw can move all the log spots equally, and nothing else."""
        return (self.conditionally_gaussian or self.spots_are_the_state) and self.has_invertible_correlation

    @property
    def has_known_carry(self) -> bool:
        """Return whether the spots' mean growth is the carry. A quanto's drift moves with its volatility."""
        return not (self.has_surfaces and self.market.quanto)

    @cached_property
    def step_rule(self) -> StepRule | None:
        rule = self.model.step_rule(self.continuous)
        if self.contract and self.contract.needs_steps:
            return replace(rule, order=min(rule.order, _BRIDGE_STEPS.order)) if rule else _BRIDGE_STEPS
        return rule

    @property
    def exact_steps(self) -> bool:
        return self.step_rule is None or self.step_rule.exact

    @cached_property
    def averages(self) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the flat rate, yields and volatilities that match the market's curves at maturity."""
        return self.market.average(self.maturity)

    @cached_property
    def diffusion_time(self) -> float:
        """Return the years until the drift has moved the spots as far as their volatility has."""
        rate, yields, _ = self.averages
        drift = np.abs(rate - yields).max()
        return float(self.usual_volatilities.max() / drift) ** 2 if drift > 1e-9 else math.inf

    @cached_property
    def usual_volatilities(self) -> np.ndarray:
        _, _, volatilities = self.averages
        return self.model.usual_volatilities(volatilities)

    @cached_property
    def outlook(self) -> Outlook:
        rate, yields, _ = self.averages
        forwards = self.market.spot * np.exp((rate - yields) * self.maturity)
        deviations = self.usual_volatilities * math.sqrt(self.maturity) + 1e-12
        return Outlook(self.market.spot, forwards, deviations, self.market.correlation)

    # The two together.

    @cached_property
    def future_dates(self) -> int:
        return int((self.schedule > 0).sum())

    @cached_property
    def paying_probability(self) -> float:
        """Return roughly the probability that a path pays."""
        return self.product.paying_probability(
            self.outlook, math.inf if self.continuous else self.future_dates
        )

    @cached_property
    def is_option_with_proxy(self) -> bool:
        return self.has_proxy and self.has(ProductTrait.OPTION)

    @property
    def is_script_with_proxy(self) -> bool:
        return self.has_proxy and self.has(ProductTrait.SCRIPTED)

    def is_gaussian_option(self, *traits: ModelTrait | ProductTrait) -> bool:
        """Return whether this is an option, with these further traits, on conditionally Gaussian paths."""
        return self.conditionally_gaussian and self.has(ProductTrait.OPTION, *traits)

    @property
    def is_average_on_variances(self) -> bool:
        """Return whether the product is an option on an average, under a model with several variances.

        The average is a sum or a geometric mean of spots whose logs are jointly normal, given all their
        variances.
        """
        is_average = self.has(ProductTrait.POSITIVE_SUM) or self.has(ProductTrait.LOGNORMAL_UNDERLYING)
        is_option = self.has(ProductTrait.OPTION, ProductTrait.GEOMETRIC_CONTROL)
        return is_average and is_option and self.has(ModelTrait.JOINTLY_GAUSSIAN)

    @cached_property
    def black_given_factor(self) -> bool:
        """Return whether Black's formula prices the product, given the factor and but for cash dividends."""
        return self.is_gaussian_option(ProductTrait.LOGNORMAL_UNDERLYING)

    @property
    def has_closed_form(self) -> bool:
        return self.black_given_factor and self.lognormal and not self.pays_cash

    @property
    def has_pathwise_derivatives(self) -> bool:
        """Return whether the payoff is a continuous function of lognormal spots on some dates."""
        return self.is_gaussian_option(ProductTrait.PATHWISE) and self.lognormal and not self.pays_cash

    @property
    def payoff_jumps(self) -> bool:
        """Return whether the payoff jumps at some level of a spot."""
        if self.contract:
            return any(program.thresholds.triggers for program in self.contract.logic.programs)
        return self.has(ProductTrait.BARRIER) or not self.has(ProductTrait.LIPSCHITZ)

    @property
    def is_digital(self) -> bool:
        """Return whether the payoff is a step function of one spot at maturity."""
        is_terminal = self.is_option_with_proxy and self.has(ProductTrait.TERMINAL_SPOT)
        return is_terminal and not self.has(ProductTrait.LIPSCHITZ)

    @property
    def is_european_vanilla(self) -> bool:
        return self.has(ProductTrait.OPTION, ProductTrait.TERMINAL_SPOT, ProductTrait.VANILLA_PAYOFF)

    @property
    def is_bermudan_option(self) -> bool:
        """Return whether this is an early-exercise call or put whose next date's spots have a known law."""
        known_state = self.has(ModelTrait.INDEPENDENT_INCREMENTS) or self.has(ModelTrait.SQUARE_ROOT_FACTOR)
        known_law = self.conditionally_gaussian and known_state and self.has(ModelTrait.SCALE_FREE)
        return known_law and self.has(ProductTrait.INTRINSIC_EXERCISE)

    @property
    def is_exercisable_option(self) -> bool:
        """Return whether this is an early-exercise call or put: `is_bermudan_option`, or on a diffusion."""
        on_a_diffusion = self.has(ModelTrait.DIFFUSION, ModelTrait.SCALE_FREE, ModelTrait.DETERMINISTIC_RATES)
        return self.is_bermudan_option or (on_a_diffusion and self.has(ProductTrait.INTRINSIC_EXERCISE))

    @property
    def has_spline(self) -> bool:
        """Return whether this is an early-exercise option that a spline in its underlying can serve.

        The underlying alone must matter, and it must move by a mixture of lognormals.
        """
        if not (self.is_bermudan_option and self.has(ModelTrait.INDEPENDENT_INCREMENTS)):
            return False
        if self.has(ProductTrait.ON_ONE_SPOT):
            return True
        pays_cash = any(dividend.amount is not None for dividend in self.model.dividend_schedule)
        return self.has(ProductTrait.ON_GEOMETRIC) and not pays_cash

    @property
    def one_dimensional(self) -> bool:
        """Return whether this is an early-exercise option whose value depends on its underlying alone."""
        return self.has_spline or (
            self.is_exercisable_option and self.spots_are_the_state and self.has(ProductTrait.ON_ONE_SPOT)
        )

    @property
    def is_spline_barrier(self) -> bool:
        """Return whether this is a discrete barrier on a spot that moves by a mixture of lognormals."""
        is_dated = self.is_gaussian_option(ProductTrait.BARRIER) and not self.continuous
        return (
            is_dated and self.has(ModelTrait.INDEPENDENT_INCREMENTS) and not self.has(ProductTrait.BREACHED)
        )

    @property
    def is_tabulated_barrier(self) -> bool:
        """Return whether this has barriers that no spline serves, on one spot whose state a grid can span."""
        if self.assets > 1:
            return False
        if self.contract:
            is_suited = self.contract.knock is not None
        else:
            is_barrier = self.has(ProductTrait.OPTION, ProductTrait.BARRIER)
            is_suited = is_barrier and not self.has(ProductTrait.BREACHED)
        if not is_suited or self.is_spline_barrier:
            return False
        # A lognormal spot that is watched continuously takes a few long steps, whose bridges do the work.
        if self.lognormal:
            return not self.continuous
        if self.has_tabulated_jumps:
            return self.product.nearest_barrier(self.base.outlook) > _NEAREST_BARRIER_WITH_JUMPS
        return self.spots_are_the_state or self._has_narrow_variance

    @cached_property
    def is_tabulated_script(self) -> bool:
        """Return whether this is a script that remembers only flags and counts, of one spot that a grid
        spans.

        It has no right to stop and no continuous watch, and is not one of the barriers that have tables
        anyway.
        """
        contract = self.contract
        if not contract or self.assets > 1 or self.early or contract.watch or self.is_tabulated_barrier:
            return False
        has_a_small_state = self.spots_are_the_state or self._has_narrow_variance
        if not has_a_small_state or np.isnan(contract.payment_times).any():
            return False
        return Dependence(contract).is_a_state_machine

    @property
    def has_tabulated_jumps(self) -> bool:
        """Return whether a table could follow the model's jumps, on steps short enough to hold few each."""
        return (
            self.has_factor
            and self.has(ModelTrait.JUMPS, ModelTrait.INDEPENDENT_INCREMENTS)
            and self.continuous
        )

    @property
    def has_barrier_martingale(self) -> bool:
        return self.is_spline_barrier or self.is_tabulated_barrier

    @cached_property
    def can_be_preintegrated(self) -> bool:
        """Return whether this is a script whose triggers one normal can smooth, as points on its axis."""
        is_lognormal = self.lognormal and not self.pays_cash and self.has_invertible_correlation
        if not (self.contract and is_lognormal and self.usual_volatilities.min() > 0):
            return False
        if self.contract.whole_path is None:
            return False
        return not has_a_near_trigger(self.contract, self.market.spot, self.usual_volatilities.max())

    @property
    def volatility_spread(self) -> float:
        """Return the standard deviation of a random volatility by maturity, as a share of its usual size."""
        return self.model.volatility_deviation(self.maturity) / (self.usual_volatilities.mean() + 1e-300)

    @property
    def _has_narrow_variance(self) -> bool:
        has_a_variance = self.has(ModelTrait.STOCHASTIC_VARIANCE, ModelTrait.SQUARE_ROOT_FACTOR)
        return self.has_factor and has_a_variance and self.volatility_spread < _MOST_SPREAD

    @property
    def has_variance_grid(self) -> bool:
        """Return whether this is an early-exercise call or put on one spot whose variance a grid can span."""
        return self.is_bermudan_option and self.has(ProductTrait.ON_ONE_SPOT) and self._has_narrow_variance

    @property
    def has_tensor_spline(self) -> bool:
        """Return whether this is a call or put with early exercise that a tensor spline can serve.

        It must be on two or three lognormal spots, whose covariance has the same principal axes in every
        period. A cash dividend would not move them along those. A bucket of vega would turn them from one
        period to the next, if it had to be bumped.
        """
        if not (self.is_bermudan_option and self.lognormal and 1 < self.assets <= _MOST_TENSOR_ASSETS):
            return False
        base = self.base
        if self.request.bucket_nodes and not base.has_invertible_correlation:
            return False
        has_flat_volatilities = all(curve.is_flat for curve in base.market.volatilities)
        is_narrow = base.outlook.deviations.max() <= _MOST_TENSOR_DEVIATION
        return has_flat_volatilities and is_narrow and not (base.pays_cash or self.has_spline)

    @property
    def has_conditional_hedges(self) -> bool:
        """Return whether this is a min-call or a max-put with early exercise, on assets with their own noise.

        A large cash dividend can leave one asset so far behind that the conditional hedges rest on a few
        paths.
        """
        is_suited = self.has_a_ridge and self.is_exercisable_option
        return is_suited and self.base.has_invertible_correlation and not self.base.pays_cash

    @property
    def has_a_ridge(self) -> bool:
        """Return whether the payoff peaks where two assets are level, as a min-call's or a max-put's does."""
        is_rainbow = self.has(ProductTrait.ON_MAXIMUM) or self.has(ProductTrait.ON_MINIMUM)
        return is_rainbow and not self.has(ProductTrait.CONVEX)

    @property
    def order_in_dates(self) -> float:
        """Return the order, in the spacing of the exercise dates, of their loss against American exercise.

        The value usually meets the payoff smoothly. But a ridge is exercised the moment that a path touches
        it, and dates overshoot it by the square root of their spacing, as they do a barrier.
        """
        return 0.5 if self.has_a_ridge else 1.0

    @property
    def richardson_weight(self) -> float:
        """Return w, for which V(n) + w (V(n) - V(n / 2)) is free of the leading loss to n dates."""
        return 1 / (2**self.order_in_dates - 1)

    @property
    def exercises_by_induction(self) -> bool:
        """Return whether the policy comes from induction, with no regression, so that dates cost little."""
        return self.one_dimensional or (self.has_variance_grid and not self.request.named_policies)
