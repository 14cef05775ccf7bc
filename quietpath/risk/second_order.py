"""Gammas and cross gammas from D, which is a path's delta in every spot, as one reverse sweep gives it.

    a difference of deltas    V_ij = (D_j(S_i + e_i) - D_j(S_i - e_i)) / (2 e_i)
    a likelihood ratio        V_ij = E[D_j (score_i - 1{i = j}) / S_i]           Broadie and Glasserman (1996)

Each is averaged with V_ji. With d assets the first takes 2 d sweeps, where differences of prices take 2 d^2
runs. Under early exercise, each of its sides stops where the policy does in that bumped market.

The score is the derivative of the first step's log density in the log spot. It needs no bump and one sweep,
and leaves a fortieth of the variance or less on spreads and far out of the money.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from quietpath.models.adjoint import Gradient
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix
from quietpath.numerics.groups import GROUPS
from quietpath.problem import Problem
from quietpath.risk.adjoint import has_adjoint
from quietpath.risk.bumps import bump_size
from quietpath.risk.finite_differences import Differences, truncation_error
from quietpath.risk.route import FiniteDifference, Route, Rows
from quietpath.techniques.pricer import ESTIMATE, MARTINGALE, Build, Pricer, Sample

_LEAST_EIGENVALUE = 1e-3  # of a correlation whose density is worth differentiating
_CLOSED_FORM_SIZE = 1e-3  # of a bump, whose second difference is then good to six digits
_EXERCISE_SIZE = 0.12  # of a bump. Only the few paths whose exercise date it changes carry the difference


def _has_path_deltas(pricer: Pricer) -> bool:
    """Return whether the pricer's deltas are worth differentiating again.

    Those of an estimate that jumps have rare large values, and a smooth estimate is as well differenced
    itself. A path's delta is the adjoint of today's log spot alone, so it misses a surface that follows that.
    """
    if pricer.problem.case.surfaces_follow_spots:
        return False
    return (
        pricer.has_corners and pricer.sweeps and has_adjoint(pricer.problem) and not pricer.has_call_spreads
    )


def has_score(pricer: Pricer) -> bool:
    """Return whether the estimate depends on today's spots only through a first step of known density."""
    problem = pricer.problem
    if not problem.case.has_pathwise_derivatives or 0 in problem.option.nodes:
        return False
    has_density = problem.model.variance[0].all() and problem.case.least_eigenvalue > _LEAST_EIGENVALUE
    return bool(has_density) and _has_path_deltas(pricer)


def gains_by_deltas(pricer: Pricer, names: Sequence[str]) -> bool:
    """Return whether differences of deltas beat those of the estimate, which keep its controls.

    They do where each bump changes some paths' exercise dates, and where they take fewer runs.
    """
    problem = pricer.problem
    if not _has_path_deltas(pricer):
        return False
    if problem.case.early:
        return True
    takes_fewer_runs = "cross_gamma" in names and 1 + pricer.sweep_cost < problem.model.assets
    return takes_fewer_runs and not pricer.controls


def _by_name(entries: Callable[[Indices, Indices], Array], assets: int, names: Sequence[str]) -> Rows:
    """Return the named Greeks' rows. `entries` gives those of each V_ij, [entry, row, path]."""
    each, (first, second) = np.arange(assets), np.triu_indices(assets, 1)
    found = {"gamma": entries(each, each)}
    if "cross_gamma" in names:
        found["cross_gamma"] = (entries(first, second) + entries(second, first)) / 2
    return {name: found[name] for name in names}


class _Deltas:
    """Each path's deltas in one market: of the estimate, of any martingale, and of the named controls."""

    def __init__(self, pricer: Pricer, controls: Sequence[str] = ()) -> None:
        pricer.expect_derivatives()
        self.pricer, self.terms = pricer, pricer.terms()
        self.spots = np.exp(pricer.problem.model.log_spot)
        self.parts = [ESTIMATE, MARTINGALE] if MARTINGALE in pricer.names else [ESTIMATE, *controls]

    def __call__(self, draws: Cube, start: int, sample: Sample | None = None) -> Cube:
        """Return the deltas, [asset, row, path]. `sample` is the pricer's on these draws, if it is made."""
        count = draws.shape[2]
        if count % GROUPS:
            draws, sample = np.pad(draws, ((0, 0), (0, 0), (0, -count % GROUPS))), None
        sample, weights = sample or self.pricer.sample_from(draws, start), np.ones(draws.shape[2])
        assert sample.pull_back
        deltas = np.zeros((self.spots.size, len(self.parts), weights.size))
        for row, part in enumerate(self.parts):
            gradient = Gradient(self.terms)
            sample.pull_back({part: weights}, gradient)
            deltas[:, row] = sum(gradient.log_deltas) / self.spots[:, None]
        return self.pricer.hedged(deltas[:, :, :count])


class DeltaDifferences(FiniteDifference):
    is_rough = True

    def __init__(self, price: Pricer, build: Build, centre: Pricer, names: Sequence[str]) -> None:
        """`centre` is what `build` makes in the request's own market. It may be the `price`'s pricer."""
        self.names, self.build, self.centre = names, build, centre
        self.method = "conditional" if centre.smooth else "bump"
        self.narrow = self._differences(doubled=False)
        self.cost = 2 * len(self.narrow.bumps) * (1 + centre.sweep_cost) * centre.cost / price.cost

    @cached_property
    def wide(self) -> Differences[_Deltas]:
        return self._differences(doubled=True)

    def _differences(self, doubled: bool) -> Differences[_Deltas]:
        def deltas_in(market: Problem) -> _Deltas:
            return _Deltas(self.build(market))

        problem = self.centre.problem
        size = _EXERCISE_SIZE if problem.case.early else bump_size("gamma", self.centre)
        return Differences(problem, "gamma", size, deltas_in, doubled)

    def rows(self, draws: Cube, start: int, price: Sample) -> Rows:
        return self._rows(self.narrow, draws, start)

    def truncation(self, draws: Cube, start: int, rows: Rows) -> Rows:
        wide = self._rows(self.wide, draws, start)
        order = min(each.order for each in self.narrow.bumps)
        return {name: truncation_error(rows[name], wide[name], np.array([order])) for name in self.names}

    def gains(self, name: str) -> float:
        return float(self.narrow.gains(second=False).max())

    def _rows(self, differences: Differences[_Deltas], draws: Cube, start: int) -> Rows:
        draws = self.centre.own_rows(draws)
        matrix = differences.first(lambda deltas: deltas(draws, start))  # [bumped spot, delta's, row, path]
        return _by_name(lambda i, j: matrix[i, j], len(matrix), self.names)


class LikelihoodRatio(Route):
    """Its controls are the score, and the same estimate for each of the price's, less its known value."""

    method = "likelihood_ratio"

    def __init__(self, pricer: Pricer, build: Build, names: Sequence[str]) -> None:
        self.pricer, self.names, self.model = pricer, names, pricer.problem.gaussian_model
        self.controls = list(pricer.adjoint_controls) if pricer.has_one_density else []
        self.cost = pricer.sweep_cost * (1 + len(self.controls))
        self.deltas = _Deltas(pricer, self.controls)
        self.precision = self.model.inverse_correlation / np.sqrt(self.model.variance[0])[:, None]
        self.known = {name: self._of_the_known_means(build, name) for name in names if self.controls}

    def _of_the_known_means(self, build: Build, name: str) -> Cube:
        """Return a Greek of each control's mean, [output, control, 1]."""

        def means(pricer: Pricer) -> Matrix:
            return np.array([pricer.controls[each].known_mean for each in self.controls])

        return Differences(self.pricer.problem, name, _CLOSED_FORM_SIZE, build).second(
            means, means(self.pricer)
        )

    def rows(self, draws: Cube, start: int, price: Sample) -> Rows:
        deltas = self.deltas(draws, start, price)
        sampled, ratios = self.pricer.as_sampled(draws)
        scores = self.precision @ self.model.brownian_increments(sampled[:1])[0]
        controls = scores if ratios is None else scores * ratios

        def entries(i: Indices, j: Indices) -> Cube:
            weights = (scores[i] - (i == j)[:, None]) / self.deltas.spots[i, None]
            return np.concatenate([weights[:, None] * deltas[j], controls[i, None]], axis=1)

        found = _by_name(entries, len(scores), self.names)
        for name, known in self.known.items():
            found[name][:, 1:-1] -= known
        return found

    def gains(self, name: str) -> float:
        return 0.0
