"""Local volatility (Dupire 1994), for one spot or several correlated ones:

    dS / S = (r - q) dt + sigma(t, S) dW,        corr(W_i, W_j) = correlation[i, j]

sigma is given on a grid, or is fitted to implied quotes (smile/surface_fit.py). smile/steps.py has the
scheme. A step that is conditioned on must be a normal one, which is only of first order. The last step of a
typed European-style payoff always is. A script has such steps only under one-step survival.

Under sticky moneyness, a spot that is bumped by a factor k takes its surface's strikes along. The model is
free of scale, so S / k then follows the unbumped surface, with any cash dividends divided by k:

    sigma_bumped(t, S; dividends) = sigma(t, S / k; dividends / k)

So each step reads its table at log S - log k. That `surface_move` is a term like any other, with an adjoint.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.inputs import Input
from quietpath.api.models.local_volatility import LocalVolatility
from quietpath.api.models.quantities import Role
from quietpath.compiler.recurrence import Argument, Recurrence, Tables
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import SHORTEST_EXPIRY, ImpliedSurface, LocalSurface
from quietpath.market.tents import Tents
from quietpath.models.adjoint import Gradient, TermArrays
from quietpath.models.diffusion import Diffusion, DiffusionPaths
from quietpath.models.law import Bridges
from quietpath.models.model import Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.smile.fitted_surface import FittedSurface
from quietpath.models.smile.local_spot import LocalSpot, log_forwards
from quietpath.models.smile.parameters import STRIDE
from quietpath.models.smile.steps import Nodes, local_step, window_of_each_step
from quietpath.models.smile.tables_adjoint import TablesAdjoint
from quietpath.models.step import Rewrite, recurrence_of
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.moves import felt_inputs, shocked_case
from quietpath.planning.table_windows import window_edges
from quietpath.planning.timeline import Timeline

_WIDTH = 3  # deviations, within which lie half of a table's nodes
_LEAST_DEVIATION_SHARE = 0.15  # of the terminal one, so that bumped spots are served from the first step
_LEAST_DEVIATION = 1e-6
_OF_A_FORWARD = Role.RATE, Role.CASH, Role.FRACTION  # the inputs that move one, beside the spot
_SMILE_REACH = 3  # deviations of the first quotes; for a wider bump of the spot, no refit is near enough


class LocalPaths(DiffusionPaths):
    def __init__(
        self, model: "LocalVolatilityModel", first: int, draws: Cube, shocks: Cube, start: Matrix
    ) -> None:
        super().__init__(
            model, first, draws, {"spot": shocks}, start, model.interest[first:][: len(draws), None]
        )

    def steps_again(self, rewrite: Rewrite | None = None) -> tuple[Recurrence, dict[str, Argument]]:
        arguments = self.model.step_arguments(self.step_draws, self.steps, None)
        return recurrence_of(local_step, (), rewrite), arguments

    def results(self, *names: str) -> list[Cube]:
        """Return these results of each step, [step, asset, path]."""
        if not len(self.draws):  # so that no surface is fitted for nothing
            return [self.log_spot[1:] for _ in names]
        loop, arguments = self.steps_again()
        return loop.replay(*names, log_spot=self.log_spot, **arguments)

    @cached_property
    def parabolas(self) -> tuple[Matrix, Matrix]:
        s, c = self.results("deviation", "curvature")
        return s[:, 0], c[:, 0]

    @cached_property
    def variances(self) -> Cube:
        [variances] = self.results("path_variance")
        return variances

    @cached_property
    def quanto_corrections(self) -> Cube:
        """Return by how much a quanto's carry, which only guides, is above each step's true drift."""
        model, [deviations] = self.model, self.results("deviation")
        corrections = model.packed_terms.term("quanto")[self.steps, :, None] * deviations
        return corrections + (model.carry - model.own_carry)[self.steps, :, None]

    def deviations(self, step: int) -> Matrix:
        return self.model.deviations_at(self.first + step, self.log_spot[step])

    @cached_property
    def bridges(self) -> Bridges:
        variance, skew = (each[:, 0] for each in self.results("bridge_variance", "skew"))
        own_draws = self.draws[:, min(1, self.draws.shape[1] - 1)]
        return Bridges(self.log_spot[:-1, 0], self.log_spot[1:, 0], variance, skew, self.interest, own_draws)


@implements(LocalVolatility)
class LocalVolatilityModel(Diffusion):
    """`variance` is that at the money, and `carry` takes that for a quanto's volatility. They only guide."""

    step = staticmethod(local_step)
    prices_vanillas = True

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        self.layout = DrawLayout(spots=self.assets)
        self.step_cost = self.assets * (7 + self.assets / 12)

    def step_terms(self) -> dict[str, Array | float]:
        each = [spot.steps.terms() for spot in self.spots]
        terms: dict[str, Array] = {name: np.column_stack([own[name] for own in each]) for name in each[0]}
        if self.case.surfaces_follow_spots:
            terms["surface_move"] = np.tile(self._surface_moves, (self.lengths.size, 1))
        return super().step_terms() | terms

    @cached_property
    def _spot_moves(self) -> Vector:
        """Return how far each log spot is from the one beside which its surface was given."""
        return self.log_spot - np.log(
            np.array([each.spot for each in self.case.base.market.forwards]) / self.scale
        )

    @cached_property
    def _surface_moves(self) -> Vector:
        """Return log k for each asset, which is 0 under sticky strike."""
        return self._spot_moves if self.case.surfaces_follow_spots else np.zeros(self.assets)

    def step_arguments(
        self, step_draws: dict[str, Cube], steps: slice, factors: Cube | None
    ) -> dict[str, Argument]:
        tables = Tables([spot.steps.tables for spot in self.spots], self._table_of_step[steps])
        return super().step_arguments(step_draws, steps, factors) | {"tables": tables}

    def step_sums(self, gradient: Gradient, steps: slice) -> dict[str, Argument]:
        sums = [gradient.of_tables(f"{asset} tables") for asset in range(self.assets)]
        tables = Tables(sums, self._table_of_step[steps])
        return super().step_sums(gradient, steps) | {"tables": tables}

    def walk(self, draws: Cube, steps: slice, start: Matrix) -> LocalPaths:
        return LocalPaths(self, steps.start, draws, self.step_draws(draws, steps)["spot"], start)

    def deviations_at(self, step: int, log_spot: Matrix) -> Matrix:
        """Return the standard deviation of one step from these log spots, [asset, path]."""
        arguments = self.step_arguments({"spot": np.zeros((1, 1, 1))}, slice(step, step + 1), None)
        [[deviations]] = self.recurrence.replay("deviation", log_spot=log_spot[None], **arguments)
        return deviations

    @cached_property
    def identity(self) -> Hashable:
        return super().identity, self._normal_steps.tobytes(), self._window_edges.tobytes()

    def terms(self) -> TermArrays:
        return super().terms() | {
            f"{asset} tables": spot.steps.tables for asset, spot in enumerate(self.spots)
        }

    def pull_back_quotes(self, asset: int, gradient: Gradient) -> Matrix:
        """Go from the asset's tables to its surface, and for implied quotes through the fit."""
        tables_adjoint = self._tables_adjoints[asset]
        values, log_levels = tables_adjoint(np.moveaxis(gradient.of_tables(f"{asset} tables"), 1, -1))
        if not (fit := self.fits.get(asset)):
            return values
        coefficients = fit.parameters.pull_back(values * tables_adjoint.values[:, None])
        return fit.response_to_quotes.T @ np.vstack([coefficients, log_levels])

    def tents_at_quotes(self, asset: int) -> sparse.csr_array:
        base, tents = self.case.base, self.timeline.tents
        assert tents

        def make() -> sparse.csr_array:
            return tents.at_quotes(base.market.surfaces[asset], base.market.forwards[asset].spot)

        return self.calibrations.once((Tents, id(base.model), asset), make)

    @cached_property
    def _tables_adjoints(self) -> list[TablesAdjoint]:
        return [
            spot.tables_adjoint(STRIDE if asset in self.fits else 1) for asset, spot in enumerate(self.spots)
        ]

    @cached_property
    def _window_edges(self) -> Indices:
        return window_edges(self.timeline)

    @cached_property
    def _table_of_step(self) -> Indices:
        return window_of_each_step(self._window_edges)

    @cached_property
    def spots(self) -> list[LocalSpot]:
        return [self._spot(asset) for asset in range(self.assets)]

    def _spot(self, asset: int) -> LocalSpot:
        """Return one asset's local volatility on the time grid. Bumps share any that they leave unchanged."""
        market, shift, surface_move = self.market, self.shift, self._surface_moves[asset]
        is_fitted = isinstance(market.surfaces[asset], ImpliedSurface)
        is_foreign = market.quanto and not market.quanto.is_domestic[asset]
        volatility, rate = self.parallel_rises[asset], 0.0 if is_foreign else shift.rate
        log_spot_move = float(self._spot_moves[asset] - surface_move)
        moves = (log_spot_move, volatility, rate, shift.time) if is_fitted else (0.0, volatility, 0.0, 0.0)
        carry, dividend = self.own_carry[:, asset].copy(), self.dividend[:, asset] * np.exp(-surface_move)
        loading = float(market.quanto.loading[asset]) if market.quanto else 0.0
        change = self._change(asset)
        if surface_move and is_fitted and self.fits[asset].smiles.ex_dates.size:
            of_dividends = self.fits[asset].change_with_dividends(-surface_move)
            change = of_dividends if change is None else change + of_dividends

        def make() -> LocalSpot:
            nodes = self._nodes(asset)
            return LocalSpot(
                surface=self._surface(asset, *moves, change),
                forward=self._forward_of_the_fit(asset, rate) if is_fitted else None,
                scale=self.scale,
                times=self.calendar_times,
                carry=carry,
                quanto_loading=loading,
                dividend=dividend,
                nodes=nodes,
                lengths=self.lengths,
                window_edges=self._window_edges,
                normal_steps=self._normal_steps,
                deviation=float(nodes.widths[-1] / _WIDTH),
                step_multiple=self.timeline.step_multiple,
            )

        if change is not None:
            return make()
        arrays = np.concatenate([self.calendar_times, carry, dividend]).tobytes()
        grid = (
            self.timeline.step_multiple,
            self.scale,
            self._normal_steps.tobytes(),
            self._window_edges.tobytes(),
        )
        key = id(self.case.base.model), asset, grid, arrays, moves, loading
        return self.calibrations.once(key, make)

    def _nodes(self, asset: int) -> Nodes:
        """Return where the nodes of an asset's tables lie.

        They stay put under every bump, so that two tables differ only by what the bump does.
        """
        base, times = self.case.base, self.timeline.times

        def make() -> Nodes:
            model = LocalVolatilityModel(base, self.timeline, self.scale, Shift())
            log_spot = np.log(base.market.forwards[asset].spot / self.scale)
            centres = log_forwards(log_spot, model.own_carry[:, asset], model.dividend[:, asset])
            total = np.maximum(base.market.volatilities[asset].integral(times, power=2), 0.0)
            deviations = np.sqrt(total + _LEAST_DEVIATION_SHARE**2 * total[-1]) + _LEAST_DEVIATION
            return Nodes(centres, _WIDTH * deviations)

        return self.calibrations.once((Nodes, id(base.model), asset, self.scale, times.tobytes()), make)

    def _surface(
        self, asset: int, log_spot: float, volatility: float, rate: float, time: float, change: Vector | None
    ) -> LocalSurface:
        given = self.market.surfaces[asset]
        if isinstance(given, ImpliedSurface):
            return self.fits[asset].surface(log_spot, volatility, rate, time, change)
        values = np.concatenate(given.values) + volatility + (0.0 if change is None else change)
        ends = np.cumsum([each.size for each in given.values])
        return replace(given, values=np.split(np.maximum(values, 0.0), ends[:-1]))

    def _change(self, asset: int) -> Vector | None:
        """Return how a bumped bucket or input changes a local grid or a fit's parameters, or None."""
        if self.shift.bucket is not None and self.moved[asset]:
            [rises] = self.shift.volatility * self.tents_at_quotes(asset)[[self.shift.bucket]].toarray()
            return self.fits[asset].response_to_quotes @ rises if asset in self.fits else rises
        moved, amount = self.shift.input, self.shift.amount
        if not (moved and amount):
            return None
        if moved.role is Role.QUOTE:
            return amount * self._response_to_quote(moved) if moved.quote[0] == asset else None
        if asset not in self.fits or moved.role not in _OF_A_FORWARD:
            return None

        def respond() -> Vector:
            def forward_after(move: float) -> ForwardCurve:
                return shocked_case(self.case.base, moved, move).market.forwards[asset]

            most_fall = moved.value - moved.quantity.least
            return self.fits[asset].response_to_forward(forward_after, amount, most_fall)

        response = self.calibrations.once((moved, asset), respond)
        return amount * response if response.any() else None

    def _forward_of_the_fit(self, asset: int, rate: float) -> ForwardCurve:
        """Return the forward that an asset's fitted surface is read against."""
        moved = self.shift.input
        if moved and self.shift.amount and moved.role in _OF_A_FORWARD:
            return self.market.forwards[asset]
        return replace(self.fits[asset].forward, rate_shift=rate)

    def _response_to_quote(self, moved: Input) -> Vector:
        asset, _, _ = moved.quote
        quotes = [
            each for each in felt_inputs(self.case.base) if each.role is Role.QUOTE and each.quote[0] == asset
        ]
        if asset in self.fits:
            return self.fits[asset].response_to_quotes[:, quotes.index(moved)]
        grid = self.market.surfaces[asset]
        assert isinstance(grid, LocalSurface)
        size = sum(each.size for each in grid.values)
        return 1.0 * (np.arange(size) == quotes.index(moved))

    @cached_property
    def fits(self) -> dict[int, FittedSurface]:
        """Return the fit to each asset's implied quotes, as they stand once a scenario's days have passed."""
        base = self.case.base
        has_time_left = base.maturity - self.shift.elapsed >= SHORTEST_EXPIRY
        elapsed = self.shift.elapsed if has_time_left else 0.0  # or else no path reads the surface

        def fit(quotes: ImpliedSurface, forward: ForwardCurve) -> FittedSurface:
            if elapsed:
                forward = replace(forward, elapsed=elapsed)
                quotes = _still_quoted(quotes, forward)
            return FittedSurface(quotes, forward, base.maturity, self.calibrations)

        def fit_all() -> dict[int, FittedSurface]:
            return {
                asset: fit(quotes, base.market.forwards[asset])
                for asset, quotes in enumerate(base.market.surfaces)
                if isinstance(quotes, ImpliedSurface)
            }

        return self.calibrations.once((FittedSurface, id(base.model), base.maturity, elapsed), fit_all)

    def with_normal_steps(self, nodes: Indices) -> Self:
        other = type(self)(self.case, self.timeline, self.scale, self.shift)
        other.calibrations, other.shared_paths = self.calibrations, self.shared_paths
        other.has_one_path, other._normal_ends = self.has_one_path, nodes
        return other

    @cached_property
    def _normal_ends(self) -> Indices:
        """Return the nodes at which a typed European-style payoff is fixed, and may be conditioned on."""
        if self.case.contract or self.case.early or self.case.continuous:
            return np.zeros(0, int)
        return np.append(self.timeline.observed[-1:], self.timeline.steps)

    @cached_property
    def _normal_steps(self) -> Indices:
        """Return the last step that takes any time before each of those nodes."""
        moving = np.flatnonzero(np.diff(self.timeline.times) > 0)
        before = np.searchsorted(moving, self._normal_ends) - 1
        return moving[before[before >= 0]]

    def vanilla(self, asset: int, strike: float, sign: float) -> float:
        move = self._surface_moves[asset]
        value = self.spots[asset].vanilla(self.log_spot[asset] - move, strike * np.exp(-move), sign)
        return np.exp(move - self.interest.sum()) * value

    def calibrate(self) -> None:
        for fit in self.fits.values():
            if set(self.case.request.risks) - {"theta"}:
                fit.prepare_for_bumps()
            if "theta" in self.case.request.risks:
                fit.prepare_for_theta()

    def spot_reach(self, asset: int) -> float:
        return _SMILE_REACH * self.fits[asset].smiles.deviations[0] if asset in self.fits else np.inf

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        """Return each log spot's approximate variance over `steps`, from a known state: [asset, path].

        Each spot is held where it is, and the surface as it is half way through those steps.
        """
        lengths = self.lengths[steps]
        step = steps.start + int(np.searchsorted(np.cumsum(lengths), lengths.sum() / 2))
        return (
            self.deviations_at(step, state[: self.assets]) ** 2
            * lengths.sum()
            / max(self.lengths[step], 1e-300)
        )

    def martingale_growth(self, paths: DiffusionPaths, steps: slice) -> Matrix:
        growth = super().martingale_growth(paths, steps)
        if not self.market.quanto:
            return growth
        assert isinstance(paths, LocalPaths)
        return growth + paths.quanto_corrections[steps].sum(axis=0)

    def diagnostics(self) -> dict[str, Any]:
        if not (fits := self.fits.values()):
            return {}
        left_out = sum(fit.quotes.left_out for fit in fits)
        found = {"calibration_error": max(fit.calibration_error for fit in fits)}
        return found | ({"quotes_too_far_to_fit": left_out} if left_out else {})

    def warnings(self) -> list[str]:
        return [warning for fit in self.fits.values() for warning in fit.warnings()]


def _still_quoted(quotes: ImpliedSurface, forward: ForwardCurve) -> ImpliedSurface:
    """Return the quotes that still have a price once the forward's time has elapsed."""
    near = quotes.are_near(forward)
    if not near.any():
        message = "lets so many days pass that a surface has no quote left; quote a later expiry"
        raise InvalidRequestError.at("scenarios", message)
    return quotes.only(near)
