"""Models in which Brownian motions drive the spots, so that a Black-Scholes proxy can follow them."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self, cast

import numpy as np
from scipy import sparse

from quietpath.api.traits import ModelTrait
from quietpath.compiler.recurrence import Argument, Picked, Recurrence, StepTerms
from quietpath.models.adjoint import Adjoint, Gradient, TermArrays
from quietpath.models.law import Bridges, Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.models.step import DRAW, Draws, Rewrite, State, Step, Terms, recurrence_of
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, broadcast
from quietpath.numerics.groups import GROUPS, add_products_by_group
from quietpath.numerics.jit import kernel

_ZERO_EIGENVALUE = 1e-12
_FEW_ASSETS = 6  # measured: a BLAS product of so small a matrix is slower than plain loops
LEAST_VARIANCE = 1e-16  # less is rounding
_SEEDED = "log_spot", "mean", "deviation", "path_variance", "bridge_variance", "skew", "jump"


class DiffusionPaths(Paths, ABC):
    def __init__(
        self,
        model: "Diffusion",
        first: int,
        draws: Cube,
        step_draws: dict[str, Cube],
        start: Matrix,
        interest: Matrix,
        factors: Cube | None = None,
    ) -> None:
        super().__init__(first, draws, None, interest, factors)
        self.model = model
        self.step_draws = step_draws  # as the model's step reads them
        self.start = start  # the log spots at the first node, [asset, path]
        self.dividend = model.dividend[self.steps]  # [step, asset], the cash off at the start of the step

    @cached_property
    def log_spot(self) -> Cube:  # type: ignore[override]
        """Return the log spots, simulated on first use since a conditional formula can do without them."""
        log_spot = np.empty((len(self.draws) + 1, *self.start.shape))
        log_spot[0] = self.start
        if len(self.draws):
            walk, arguments = self.steps_again()
            walk(log_spot=log_spot, **arguments)
        return log_spot

    @cached_property
    def shocks(self) -> Cube:
        """Return the standard normal z of each step (step.py), [step, asset, path]."""
        return np.ascontiguousarray(self.step_draws["spot"])

    @abstractmethod
    def steps_again(self, rewrite: Rewrite | None = None) -> tuple[Recurrence, dict[str, Argument]]:
        """Return the loop that walks the log spots given any factors, and its arguments but for those."""

    def as_correlated(self, normals: Cube) -> Cube:
        """Return an array [any, asset, path] that is linear in the shocks. Only taped paths need to know."""
        return normals

    def correlated(self, rows: Cube) -> Cube:
        """Return the correlation times each of the rows, [any, asset, path]."""
        return self.model.correlation @ rows

    def solved(self, rows: Cube) -> Cube:
        """Return the inverse of the correlation times each of the rows, [any, asset, path]."""
        return self.model.inverse_correlation @ rows

    def with_shocks(self, shocks: Cube, log_spot: Cube) -> Self:
        """Return the paths of the same factors on which other shocks gave other log spots."""
        other = copy.copy(self)
        for derived in ("bridges", "variances", "parabolas"):
            vars(other).pop(derived, None)
        other.shocks, other.step_draws = shocks, self.step_draws | {"spot": shocks}
        other.log_spot, other.memo = log_spot, {}
        return other

    @property
    @abstractmethod
    def bridges(self) -> Bridges:
        """Return the Brownian bridges of the first log spot between its nodes."""

    @property
    @abstractmethod
    def variances(self) -> Cube:
        """Return the variance of each log spot's own path in each step, [step, asset, path]."""

    @abstractmethod
    def deviations(self, step: int) -> Matrix:
        """Return each log spot's standard deviation in a step that is normal given all before it.

        `step` is counted from the paths' first.
        """

    def deviation(self, step: int) -> Vector:
        return self.deviations(step)[0]

    @property
    @abstractmethod
    def parabolas(self) -> tuple[Matrix, Matrix]:
        """Return s and c, [step, path], where the first log spot's step is some constant + s z + c z^2."""


@kernel
def _add_outer_products(first: Cube, second: Cube, sums: Cube) -> None:
    for row in range(len(first)):
        for i in range(len(sums)):
            for j in range(len(sums)):
                add_products_by_group(first[row, i], second[row, j], sums[i, j])


@kernel
def _correlate(root: Matrix, draws: Cube, shocks: Cube) -> None:
    for step in range(len(shocks)):
        for asset in range(len(root)):
            out, first, second = shocks[step, asset], draws[step, 0], draws[step, 1]
            on_first, on_second = root[asset, 0], root[asset, 1]
            for p in range(out.size):
                out[p] = on_first * first[p] + on_second * second[p]
            for component in range(2, len(root)):
                loading, draw = root[asset, component], draws[step, component]
                for p in range(out.size):
                    out[p] += loading * draw[p]


def _principal_components(correlation: Matrix) -> tuple[Vector, Matrix]:
    """Return the principal components' standard deviations, largest first, and their axes as columns."""
    values, vectors = np.linalg.eigh(correlation)
    return np.sqrt(np.where(values > _ZERO_EIGENVALUE, values, 0))[::-1], vectors[:, ::-1]


class Diffusion(Model):
    """A model that is given by its `step` (step.py), and by the `step_terms` that this reads.

    By default the spots' rows of the draws are the principal components of their Brownian motions.
    """

    factors: ClassVar[tuple[str, ...]] = ()  # the names of what each asset's state holds beside its log spot
    factor_control_count = 1
    prices_vanillas = False  # whether it knows the price of any European option without simulating

    @staticmethod
    @abstractmethod
    def step(state: State, draws: Draws, terms: Terms) -> Step:
        """Return how one asset moves in one step."""

    def step_terms(self) -> dict[str, Array | float]:
        """Return what the step reads of the market, by name. Each is [step, asset], [step] or a number."""
        if not (self.pays_cash or self.case.pays_cash):
            return {}
        # A dividend of zero has a sensitivity too.
        may_be_bumped = (self.lengths == 0) & ("sensitivities" in self.case.request.risks)
        return {"dividend": self.dividend, "is_ex_date": (self.dividend > 0) | may_be_bumped[:, None]}

    @cached_property
    def packed_terms(self) -> StepTerms:
        return StepTerms.of(self.lengths.size, self.assets, self.step_terms())

    def step_draws(self, draws: Cube, steps: slice) -> dict[str, Cube]:
        """Return the draws of some steps as the step reads them, by name: [step, asset, path]."""
        rows = {name: draws[:, self.layout.row(name), None] for name in self.layout.factors}
        return rows | {"spot": self.correlated(draws)[:, : self.assets]}

    def step_arguments(
        self, step_draws: dict[str, Cube], steps: slice, factors: Cube | None
    ) -> dict[str, Argument]:
        """Return all that the loop over some steps takes, but for the log spots."""
        arguments: dict[str, Argument] = {name + DRAW: rows for name, rows in step_draws.items()}
        return arguments | self._by_factor(factors) | {"terms": self.packed_terms[steps]}

    def _by_factor(self, rows: Cube | None) -> dict[str, Cube]:
        """Return each factor's own rows of [node, factor and asset, path]."""
        starts = range(0, len(self.factors) * self.assets, self.assets)
        pairs = zip(self.factors, starts, strict=True)
        return {} if rows is None else {name: rows[:, first : first + self.assets] for name, first in pairs}

    @property
    def recurrence(self) -> Recurrence:
        return recurrence_of(type(self).step, self.factors)

    @property
    def discounts_by_path(self) -> bool:
        return not self.has(ModelTrait.DETERMINISTIC_RATES)

    def simulate_to(self, draws: Cube, nodes: Indices) -> Paths:
        """Walk the factors and the spots in one pass, and overwrite each node that is not wanted."""
        # Lognormal steps are exact, and so have no node to spare.
        if self.discounts_by_path or self.lognormal or not len(draws):
            return self.simulate(draws)
        steps, start = slice(0, len(draws)), self.today(draws.shape[2])[None]
        wanted = np.zeros(len(draws) + 1, bool)
        wanted[nodes] = wanted[0] = wanted[-1] = True
        next_wanted = np.flatnonzero(wanted)[wanted.cumsum() - wanted]
        log_spot = np.empty((len(draws) + 1, self.assets, draws.shape[2]))
        log_spot[0] = start[0, : self.assets]
        arguments = self.step_arguments(self.step_draws(draws, steps), steps, start[:, self.assets :])
        self.recurrence(log_spot=Picked(log_spot, next_wanted), **arguments)
        paths = Paths(0, draws, log_spot, self.interest[:, None])
        paths.model = self
        return paths

    if TYPE_CHECKING:

        def simulate(
            self, draws: Cube, first_step: int = 0, start: Matrix | None = None
        ) -> DiffusionPaths: ...

    @cached_property
    def lognormal(self) -> bool:
        """Return whether the law of the steps is the same on every path."""
        return self.has(ModelTrait.LOGNORMAL)

    @property
    def deterministic(self) -> bool:
        return self.has(ModelTrait.DETERMINISTIC_RATES) and not self.terminal_deviation.any()

    @cached_property
    def independent(self) -> bool:
        """Return whether the spots are uncorrelated, both before any bump and after it."""
        matrices = self.case.base.market.correlation, self.correlation
        return all(np.array_equal(each, np.eye(self.assets)) for each in matrices)

    @cached_property
    def root(self) -> Matrix:
        """Return a square root of the correlation matrix: its principal components, largest first.

        That order suits Sobol points, and a singular matrix has principal components too. They may change
        places under the least bump, so a bumped matrix's root keeps the axes that it had.
        """
        if self.independent:
            return self.correlation
        (sizes, axes), base = _principal_components(self.correlation), self.case.base.market.correlation
        root = axes * sizes
        if not np.array_equal(base, self.correlation):
            is_identity = np.array_equal(base, np.eye(self.assets))
            root = root @ axes.T @ (base if is_identity else _principal_components(base)[1])
        return root / np.linalg.norm(root, axis=1, keepdims=True)

    @cached_property
    def inverse_correlation(self) -> Matrix:
        return np.linalg.inv(self.correlation)

    def correlated(self, draws: Cube) -> Cube:
        """Return the spots' correlated shocks, [step, asset, path].

        For independent spots these are the draws as they are, with any further rows.
        """
        if self.independent:
            return draws
        if self.assets > _FEW_ASSETS:
            return self.root @ draws[:, : self.assets]
        shocks = np.empty((len(draws), self.assets, draws.shape[2]))
        _correlate(np.ascontiguousarray(self.root), np.ascontiguousarray(draws), shocks)
        return shocks

    def proxy_draws(self, draws: Cube) -> Cube:
        """Return the draws of a Black-Scholes proxy that is driven by the same Brownian motions."""
        return draws

    def brownian_increments(self, draws: Cube) -> Cube:
        """Return the standardised increments of each spot's own Brownian motion, [step, asset, path]."""
        return self.correlated(draws)[:, : self.assets]

    def average_law(self) -> Law:
        """Return the law of a Black-Scholes model with the same forwards and expected variance."""
        mean = self.carry - self.variance / 2
        return Law(mean[:, :, None], np.sqrt(self.variance)[:, :, None], self.interest[:, None])

    def variance_along(self, weights: Vector) -> Vector:
        """Return the expected variance of weights . log spot, by step."""
        loading = weights * np.sqrt(self.variance)
        return np.maximum(np.sum(loading @ self.correlation * loading, axis=1), 0.0)

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        """Return each log spot's approximate variance over `steps`, from a known state: [asset, path]."""
        return self.variance[steps].sum(axis=0)[:, None]

    def martingale_growth(self, paths: DiffusionPaths, steps: slice) -> Matrix:
        """Return each log spot's move less its carry, [asset, path]. Its exponential has mean 1.

        The `steps` are counted from the paths' first, and only the first of them may be a dividend's drop.
        """
        start = self.after_dividend(paths.log_spot[steps.start], paths.first + steps.start)
        return paths.log_spot[steps.stop] - start - self.carry[paths.steps][steps].sum(axis=0)[:, None]

    def likelihood_ratio(self, paths: DiffusionPaths, steps: slice) -> Vector | float:
        """Return the likelihood ratio of some steps, which is 1 unless they were drawn under another law."""
        return 1.0

    # For a model whose log spots are normal given its factors.

    def law_given_factors(self, paths: DiffusionPaths) -> Law:
        raise NotImplementedError

    def factor_controls(self, law: Law) -> Matrix:
        """Return functions of the whole factor path that have mean zero, [control, path].

        Only a model whose factor is of a known kind has them.
        """
        raise NotImplementedError

    # The reverse sweep, for a model with the trait ADJOINT.

    @property
    def has_adjoint(self) -> bool:
        """Return whether every step has a derivative at these parameters.

        A step with a variance of zero, for example, has none.
        """
        return bool(self.variance[self.lengths > 0].min() > LEAST_VARIANCE)

    @cached_property
    def moves_correlation(self) -> bool:
        """Return whether a sweep needs the correlation's adjoint, as only the sensitivities do."""
        return self.assets > 1 and "sensitivities" in self.case.request.risks

    def terms(self) -> TermArrays:
        """Return all that `walk` reads of the market."""
        terms = {"today": self.today(1)[:, 0], "interest": self.interest}
        terms["step"] = self.packed_terms.values
        return terms | ({"correlation": self.correlation} if self.moves_correlation else {})

    def pull_back(self, adjoint: Adjoint, gradient: Gradient) -> Matrix:
        """Add to the adjoints of the terms, and return that of the state from which the paths set out."""
        paths, assets, rewritten = cast(DiffusionPaths, adjoint.paths), self.assets, adjoint.rewritten
        arguments = self.step_arguments(paths.step_draws, paths.steps, paths.factors)
        start = np.zeros((1, assets + self.factors_today.size, paths.count))
        sums = self.step_sums(gradient, paths.steps) | self._by_factor(start[:, assets:])
        if adjoint.has("log_spot") or rewritten.rewrite:
            arguments["log_spot"], sums["log_spot"] = paths.log_spot, start[:, :assets]
        if "correlation" in gradient:
            spot_draws = paths.step_draws["spot"]
            sums["spot" + DRAW] = draws_bar = np.zeros(spot_draws.shape)
            adjoint.correlated.append((draws_bar, spot_draws))

        seeds = self._seeds(adjoint, self.recurrence.results(**arguments))
        steps = recurrence_of(type(self).step, self.factors, rewritten.rewrite)
        steps.pull_back(seeds | rewritten.seeds, sums | rewritten.sums, **arguments, **rewritten.arguments)

        if self.has(ModelTrait.DETERMINISTIC_RATES):
            gradient["interest"][paths.steps] += adjoint.interest(by_group=True)
        if "correlation" in gradient:
            self._pull_back_correlation(adjoint, gradient["correlation"])
        start[0, :assets] += adjoint.start
        return start[0]

    def pull_back_quotes(self, asset: int, gradient: Gradient) -> Matrix:
        """Return the adjoints of the quotes of an asset's surface, [quote, group], if the model has one."""
        raise NotImplementedError

    def tents_at_quotes(self, asset: int) -> sparse.csr_array:
        """Return the tent of each bucket of vega at each of those quotes, [bucket, quote]."""
        raise NotImplementedError

    def vanilla(self, asset: int, strike: float, sign: float) -> float:
        """Return the price of a European option to the product's maturity, if the model `prices_vanillas`."""
        raise NotImplementedError

    def _seeds(self, adjoint: Adjoint, results: tuple[str, ...]) -> dict[str, Array]:
        """Return the seeds on the step's results. A likelihood ratio goes with the discounting."""
        seeds = {name: getattr(adjoint, name) for name in _SEEDED if adjoint.has(name)}
        seeds |= self._by_factor(adjoint.factors if adjoint.has("factors") else None)
        if "interest" in results:
            seeds["interest"] = adjoint.interest()
        if "log_ratio" in results:
            seeds["log_ratio"] = (adjoint.log_ratio if adjoint.has("log_ratio") else 0.0) - adjoint.interest()
        return seeds

    def step_sums(self, gradient: Gradient, steps: slice) -> dict[str, Argument]:
        """Return where the adjoints of what some steps read are summed."""
        return {"terms": StepTerms(self.packed_terms.names, gradient["step"][steps])}

    def _pull_back_correlation(self, adjoint: Adjoint, sums: Array) -> None:
        """Add the adjoint of the correlation matrix to `sums`.

        Normals b of correlation C have the correlation C + dC after they move by dC C^-1 b / 2.
        """
        products = np.zeros((self.assets, self.assets, GROUPS))
        for a, b in adjoint.correlated:
            shape = len(a), self.assets, adjoint.paths.count
            _add_outer_products(broadcast(a, *shape), broadcast(b, *shape), products)
        sums += np.einsum("jk,ikg->ijg", self.inverse_correlation, products) / 2
