"""Models in which Brownian motions drive the spots, so that a Black-Scholes twin can follow them."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.models.adjoint import Adjoint, Gradient, Terms
from quietpath.models.law import Bridges, BridgeSeeds, Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector, broadcast
from quietpath.numerics.functions import SPOT_FLOOR
from quietpath.numerics.groups import GROUPS, add_products_by_group
from quietpath.numerics.jit import kernel

_ZERO_EIGENVALUE = 1e-12
_FEW_ASSETS = 6  # measured: a BLAS product of so small a matrix is slower than plain loops
LEAST_VARIANCE = 1e-16  # less is rounding


class DiffusionPaths(Paths, ABC):
    dividend: Matrix  # [step, asset], the cash that comes off at the start of each step
    shocks: Cube  # the draws, with the spots' rows correlated

    @property
    @abstractmethod
    def bridges(self) -> Bridges:
        """Of the first spot."""

    @property
    @abstractmethod
    def variances(self) -> Cube:
        """Of each log spot's own path in each step, [step, asset, path]."""

    @abstractmethod
    def deviations(self, step: int) -> Matrix:
        """Of each log spot, in a step that is normal given all before it. Counted from the first."""

    def deviation(self, step: int) -> Vector:
        return self.deviations(step)[0]

    @property
    @abstractmethod
    def parabolas(self) -> tuple[Matrix, Matrix]:
        """s and c, [step, path], where the first log spot's step is some constant + s z + c z^2."""

    def seed_bridges(self, adjoint: Adjoint, steps: slice, seeds: BridgeSeeds) -> None:
        """Takes seeds on `bridges` of one piece a step back to what those were made from."""
        log_spot = adjoint.log_spot[:, 0]
        log_spot[:-1][steps] += seeds.starts
        log_spot[1:][steps] += seeds.ends
        adjoint.variance[steps, 0] += seeds.variance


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
    """Their deviations, and their axes as columns."""
    values, vectors = np.linalg.eigh(correlation)
    return np.sqrt(np.where(values > _ZERO_EIGENVALUE, values, 0))[::-1], vectors[:, ::-1]


class Diffusion(Model):
    """By default the spots' rows of the draws are the principal components of their Brownian motions."""

    factor_control_count = 1

    if TYPE_CHECKING:

        def simulate(
            self, draws: Cube, first_step: int = 0, start: Matrix | None = None
        ) -> DiffusionPaths: ...

    @cached_property
    def lognormal(self) -> bool:
        """Whether the law is the same on every path."""
        return self.has(ModelTrait.LOGNORMAL)

    @property
    def deterministic(self) -> bool:
        return self.has(ModelTrait.DETERMINISTIC_RATES) and not self.terminal_deviation.any()

    @cached_property
    def independent(self) -> bool:
        """Before any bump, and after it."""
        matrices = self.case.home.market.correlation, self.correlation
        return all(np.array_equal(each, np.eye(self.assets)) for each in matrices)

    @cached_property
    def root(self) -> Matrix:
        """Principal components, largest first: Sobol points like that, and a singular matrix has them too.

        They may change places under the least bump, so a bumped matrix's root keeps the axes that it had.
        """
        if self.independent:
            return self.correlation
        (sizes, axes), home = _principal_components(self.correlation), self.case.home.market.correlation
        root = axes * sizes
        if not np.array_equal(home, self.correlation):
            is_identity = np.array_equal(home, np.eye(self.assets))
            root = root @ axes.T @ (home if is_identity else _principal_components(home)[1])
        return root / np.linalg.norm(root, axis=1, keepdims=True)

    @cached_property
    def inverse_correlation(self) -> Matrix:
        return np.linalg.inv(self.correlation)

    def correlated(self, draws: Cube) -> Cube:
        """Of independent spots, the draws as they are, with any further rows."""
        if self.independent:
            return draws
        if self.assets > _FEW_ASSETS:
            return self.root @ draws[:, : self.assets]
        shocks = np.empty((len(draws), self.assets, draws.shape[2]))
        _correlate(np.ascontiguousarray(self.root), np.ascontiguousarray(draws), shocks)
        return shocks

    def twin_draws(self, draws: Cube) -> Cube:
        """The draws of a Black-Scholes model that is driven by the same Brownian motions."""
        return draws

    def brownian_increments(self, draws: Cube) -> Cube:
        """Of each spot's own Brownian motion, standardised: [step, asset, path]."""
        return self.correlated(draws)[:, : self.assets]

    def average_law(self) -> Law:
        """The law of a Black-Scholes model with the same forwards and expected variance."""
        mean = self.carry - self.variance / 2
        return Law(mean[:, :, None], np.sqrt(self.variance)[:, :, None], self.interest[:, None])

    def variance_along(self, weights: Vector) -> Vector:
        """The expected variance of weights . log spot, by step."""
        loading = weights * np.sqrt(self.variance)
        return np.maximum(np.sum(loading @ self.correlation * loading, axis=1), 0.0)

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        """About how much variance each spot has over `steps`, from a known state: [asset, path]."""
        return self.variance[steps].sum(axis=0)[:, None]

    def martingale_growth(self, paths: DiffusionPaths) -> Cube:
        """Each log spot's move less its carry, [step, asset, path]. Its exponential has a mean of 1."""
        starts = [self.after_dividend(row, step) for step, row in enumerate(paths.log_spot[:-1], paths.first)]
        return paths.log_spot[1:] - np.array(starts) - self.carry[paths.steps, :, None]

    # For a model whose log spots are normal given its factors.

    def law_given_factors(self, paths: DiffusionPaths) -> Law:
        raise NotImplementedError

    def factor_controls(self, law: Law) -> Matrix:
        """Functions of the whole factor path with mean zero, [control, path]; if it is of a known kind."""
        raise NotImplementedError

    # The reverse sweep, for a model with the trait ADJOINT.

    @property
    def can_be_swept(self) -> bool:
        """False at parameters where a step has no derivative, such as a variance of zero."""
        return bool(self.variance[self.lengths > 0].min() > LEAST_VARIANCE)

    def terms(self) -> Terms:
        """All that `walk` reads of the market. No Greek moves the correlation, so it is not always one."""
        terms = {"today": self.today(1)[:, 0], "dividend": self.dividend, "interest": self.interest}
        moves_correlation = self.assets > 1 and "sensitivities" in self.case.request.risks
        return terms | ({"correlation": self.correlation} if moves_correlation else {})

    def pull_back(self, adjoint: Adjoint, gradient: Gradient) -> Matrix:
        """Adds to the adjoints of the terms. Returns that of the state from which the paths set out."""
        paths, drops = adjoint.paths, self._spots_left(adjoint)
        for step, inverse in drops.items():
            adjoint.kept[step] *= np.exp(paths.log_spot[step]) * inverse
        factors = self.walk_back(adjoint, gradient)
        adjoint.dividends += [
            (step, -adjoint.log_spot[step + 1] * inverse) for step, inverse in drops.items()
        ]
        for step, seeds in adjoint.dividends:
            gradient.add("dividend", seeds, paths.first + step)
        if self.has(ModelTrait.DETERMINISTIC_RATES):
            gradient["interest"][paths.steps] += adjoint.interest(by_group=True)
        if "correlation" in gradient:
            self._pull_back_correlation(adjoint, gradient["correlation"])
        log_spots = adjoint.start + adjoint.log_spot[0] if adjoint.has("log_spot") else adjoint.start
        return np.concatenate([log_spots, factors])

    def walk_back(self, adjoint: Adjoint, gradient: Gradient) -> Matrix:
        """Gives each log spot its whole adjoint. Returns that of the first factors."""
        raise NotImplementedError

    def _spots_left(self, adjoint: Adjoint) -> dict[int, Matrix]:
        """For each step that is a dividend, 1 / the spot less the cash; or 0 where nothing is left."""
        paths, found = adjoint.paths, {}
        if self.case.pays_cash and adjoint.has("log_spot"):
            for step in np.flatnonzero(self.lengths[paths.steps] == 0).tolist():
                left = np.exp(paths.log_spot[step]) - paths.dividend[step, :, None]
                found[step] = (left > SPOT_FLOOR) / np.maximum(left, SPOT_FLOOR)
        return found

    def _pull_back_correlation(self, adjoint: Adjoint, sums: Array) -> None:
        """Normals b of correlation C have that of C + dC after they move by dC C^-1 b / 2."""
        products = np.zeros((self.assets, self.assets, GROUPS))
        for a, b in adjoint.correlated:
            shape = len(a), self.assets, adjoint.paths.count
            _add_outer_products(broadcast(a, *shape), broadcast(b, *shape), products)
        sums += np.einsum("jk,ikg->ijg", self.inverse_correlation, products) / 2
