"""Pricers turn draws into per-path estimates of a European-style product. Here are the plainest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.models.adjoint import Adjoint, Gradient, TermArrays
from quietpath.models.diffusion import Diffusion, DiffusionPaths
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.problem import Problem
from quietpath.products.claims import Claim, Forward
from quietpath.products.product import Ledger
from quietpath.techniques.rare_outcomes import TAIL_SCALE

MOST_ROTATED = 256  # draws; beyond them, the product by a full matrix would be most of a path's cost
ESTIMATE, MARTINGALE = "estimate", "martingale"
Seeds = Mapping[str, Vector]  # each path's weight on the estimate, and on some of the controls by name
PullBack = Callable[[Seeds, Gradient], None]


@dataclass(frozen=True)
class Sample:
    rows: Matrix  # [estimate and controls of mean zero, path]
    square: Vector | None = None  # has the mean of the plain payoff squared, where that comes free
    weighted: Vector | None = None  # under importance sampling, payoff x likelihood ratio
    unexplained: Vector | None = None  # how far the payoff is from a control or a value that most paths give
    paid: Array | None = None  # where the contract paid, if the estimate does not show that
    ledger: Ledger | None = None  # the estimate by time of payment, where that comes free
    plain_ledger: Callable[[], Ledger] | None = None  # the payoff by time, from paths that it has kept
    pull_back: PullBack | None = None  # the reverse sweep of these rows, where the pricer `sweeps`


@dataclass(frozen=True)
class Control:
    claim: Claim
    model: Diffusion  # the request's own, or its Black-Scholes proxy

    @property
    def is_off_the_grid(self) -> bool:
        """Return whether its mean is the model's own price, which the scheme misses by its step bias."""
        return self.model.prices_vanillas and not isinstance(self.claim, Forward)

    @cached_property
    def known_mean(self) -> Vector | None:
        model = self.model
        if model.lognormal or (isinstance(self.claim, Forward) and model.has(ModelTrait.DETERMINISTIC_RATES)):
            return self.claim.expected(model, model.average_law())
        if not model.prices_vanillas:
            return None
        legs = self.claim.vanillas
        return np.array([sum(leg.quantity * model.vanilla(leg.asset, leg.strike, leg.sign) for leg in legs)])

    def mean(self, paths: DiffusionPaths) -> Vector:
        """Return the control's mean: outright where that is known, and otherwise given the model's factor."""
        if self.known_mean is not None:
            return self.known_mean
        return self.claim.expected(self.model, self.model.law_given_factors(paths))

    def pull_back_mean(self, name: str, weights: Vector, adjoint: Adjoint, gradient: Gradient) -> None:
        """Add the adjoints of the control's mean, with these path `weights`.

        A known mean is one of the pricer's own terms, so its adjoint goes straight to `gradient`.
        """
        if self.known_mean is not None:
            gradient.add(f"mean of {name}", weights[None])
        else:
            adjoint.seed(self.claim.expected(self.model, adjoint.taped.law), weights)


class Pricer:
    """The discounted cash flows, of any product under any model."""

    cost = 1.0  # counted, relative to a plain path
    training_cost = 0.0  # counted nanoseconds that it took to make, where they are not negligible
    closed_form = False  # whether every path gives the exact price
    smooth = False  # whether it has integrated out the payoff's jumps, and unless `kinked`, its corners too
    kinked = False
    is_nearly_exact = False  # whether only the error of a fitted value function is left
    is_a_spline = False  # whether that is so close to normal that a few hundred paths measure it
    reaches_far = False  # whether its paths go to where the option pays, however far off that is
    sweeps = True  # whether it has `pull_back`, where the model and the product have adjoints
    sweep_cost = 1.5  # counted, relative to its own cost
    has_own_adjoint = False  # whether that does without the product's, and so without its call spreads
    integrates = False  # whether that integrates over a script's triggers
    has_one_density = True  # whether all its rows are functions of one path, for a likelihood ratio
    factors_only = False  # whether it needs only the factors' rows of a step's draws
    tail_scale = TAIL_SCALE  # the factor on the standard deviation that lets a sample see its rare outcomes
    errs_in_tails = (
        False  # whether its tails hold most of its variance, so that every sampler must scale that
    )
    rotation: Matrix | None = None  # [draw, component], by importance
    has_active_subspace = False  # whether a long run gains by searching for such a rotation

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.controls: Mapping[str, Control] = {}  # those with derivatives
        self.names: Sequence[str] = ()  # of all its controls
        self.adjoint_controls: Mapping[str, Control] = {}  # those that its `pull_back` takes seeds on

    def terms(self) -> TermArrays:
        """Return all the terms to whose adjoints the pricer's `pull_back` adds."""
        model = self.problem.diffusion
        controls = self.adjoint_controls.items()
        means = {f"mean of {name}": each.known_mean for name, each in controls if each.known_mean is not None}
        return model.terms() | self.problem.product.terms(model) | means

    @property
    def block_paths(self) -> int:
        return self.problem.block_paths

    @property
    def draw_rows(self) -> int:
        layout = self.problem.layout
        return len(layout.factors) if self.factors_only else layout.size

    @property
    def control_names(self) -> list[str]:
        """Return the control's name for each row after the estimate's. A factor may have several rows."""
        rows = {
            name: self.problem.diffusion.factor_control_count if name == "factor" else 1
            for name in self.names
        }
        return [name for name in self.names for _ in range(rows[name])]

    @property
    def controls_off_the_grid(self) -> list[str]:
        return [name for name, control in self.controls.items() if control.is_off_the_grid]

    @property
    def has_continuous_payoff(self) -> bool:
        return self.problem.case.has(ProductTrait.LIPSCHITZ)

    @property
    def has_corners(self) -> bool:
        """Return whether its estimate is a continuous payoff as it stands, whose deltas jump."""
        return self.has_continuous_payoff and not (self.smooth or self.integrates)

    @property
    def has_call_spreads(self) -> bool:
        """Return whether its `pull_back` smooths any of the payoff's jumps into call spreads."""
        product, model = self.problem.product, self.problem.model
        return not self.has_own_adjoint and product.has_call_spreads(model, self.integrates)

    def own_rows(self, draws: Cube) -> Cube:
        """Return the rows of each step's draws that it reads."""
        return np.ascontiguousarray(draws[:, -self.draw_rows :])

    def hedged(self, rows: Cube) -> Cube:
        """Take any martingale off the estimate, in a Greek's rows [output, row, path], and return them.

        A perfect martingale has the coefficient 1, so that a fit on few paths need only correct that.
        """
        if MARTINGALE in self.names:
            rows[:, 0] -= rows[:, 1]
        return rows

    def expect_derivatives(self) -> None:
        """Tell the pricer, before sampling, to keep anything more that its `pull_back` needs."""

    def as_sampled(self, draws: Cube) -> tuple[Cube, Vector | None]:
        """Return the draws after any change of measure, and their likelihood ratios or None."""
        return draws, None

    def sample_from(self, draws: Cube, start: int) -> Sample:
        """Return the sample of the paths that are numbered from `start`, which few pricers need to know."""
        return self.sample(draws)

    def sample(self, draws: Cube) -> Sample:
        paths = self.problem.model.simulate(draws)
        payoff = self.problem.product.payoff(paths)

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            adjoint = Adjoint(paths, gradient)
            self.problem.product.pull_back(seeds[ESTIMATE], adjoint)
            adjoint.sweep()

        return Sample(payoff[None], payoff**2, pull_back=pull_back)


class PayoffsAlone(Pricer):
    """The same, for a run that takes no derivative of its paths and shares them with no other."""

    sweeps = False

    def sample(self, draws: Cube) -> Sample:
        model, product = self.problem.model, self.problem.product
        nodes = product.nodes_read
        paths = model.simulate(draws) if nodes is None else model.simulate_to(draws, nodes)
        payoff = product.payoff(paths)
        return Sample(payoff[None], payoff**2, plain_ledger=partial(product.ledger, paths))


class ClosedForm(Pricer):
    """For when a technique leaves nothing random: a control that is the product itself, say."""

    cost = 0.5
    closed_form = smooth = True
    sweeps = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        model = problem.gaussian_model
        [self.value] = problem.option.expected(model, model.average_law())

    def sample(self, draws: Cube) -> Sample:
        return Sample(np.full((1, draws.shape[2]), self.value))


Build = Callable[[Problem], Pricer]
