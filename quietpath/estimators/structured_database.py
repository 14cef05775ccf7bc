"""Sample a sorted database at the request's own parameters.

    crude      uniform picks                    strat      strata, with Neyman allocation
    ucv        the rank as control              strat_cv   strata, and the rank within each
    dbc        the nominal value as control     auto       all three, with an anchor (anchored_database.py)

Zhao, Borogovac and Vakili (2007), sections 3 and 4. That estimates the database's mean, which is itself
a plain Monte Carlo estimate; so the error here also holds the database's own, which the paper leaves out.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.api.limits import LIMITS
from quietpath.api.requests import PriceRequest
from quietpath.api.techniques import DEFAULT_STRATA
from quietpath.api.traits import ModelTrait
from quietpath.artifacts.artifact import Artifact
from quietpath.artifacts.identity import Reach
from quietpath.artifacts.session import Artifacts
from quietpath.estimators.error_floor import EffectiveSample
from quietpath.estimators.european import EuropeanEstimator
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.numerics.estimates import Measurement, Measurements, independent_sum
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.numerics.philox import Stream
from quietpath.numerics.regression import solve_normal_equations
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.techniques.pricer import Build, Pricer
from quietpath.techniques.sdmc.database import DATABASE_SHARE, Database, DatabaseCache, size_for_paths

_CONTROLS = {"crude": [], "ucv": [0], "dbc": [1], "strat": [], "strat_cv": [0], "auto": [0, 1]}
_REACH = Reach(log_spot=0.25, volatility=0.15, rate=0.06, maturity=0.5, tries=4)
_PILOT_PATHS = 2048
_LEAST_GAIN = 15  # below this variance ratio, a neighbour's order has not carried over
_LEAST_PICKS = 16  # of a stratum, for its variance to mean something
_SURELY = 4  # standard errors
_SAFETY = 0.06  # of the picks go by the strata's sizes, and as many evenly
_BORROWED_SHARE = 0.85  # of the squared tolerance that a neighbour's database may take up
_LEAST_BLOCK = 2 * LIMITS.strata  # the first block has two picks from every stratum
_LEAST_JUMPS = 200  # in a database, of which only some will matter
_GREEKS_PATHS = 4  # times as many


def total_variance(shares: Vector, means: Array, variances: Array) -> Array:
    return shares @ (variances + (means - shares @ means) ** 2)


class Pilot:
    """Each stratum's coefficients and scatter, from picks that the estimate itself does not use."""

    def __init__(self, database: Database, controls: list[int], values: Callable[[Indices], Matrix]) -> None:
        self.database, self.picks = database, max(_PILOT_PATHS // database.strata, _LEAST_PICKS)
        paths, known = database.pick(np.full(database.strata, self.picks), 0)

        def by_stratum(rows: Matrix) -> Cube:
            return rows.reshape(-1, database.strata, self.picks).transpose(1, 0, 2)

        nominal = known[1].reshape(database.strata, self.picks) + database.nominal_means[:, None]
        outputs, known = by_stratum(values(paths)), by_stratum(known[controls])  # [stratum, row, pick]
        means, scatter = outputs.mean(axis=2), outputs.var(axis=2, ddof=1)
        self.price = database.shares @ means[:, 0]
        self.variances = total_variance(database.shares, means, scatter)
        pair = np.stack([outputs[:, 0], nominal])
        pair -= (pair.mean(axis=2) @ database.shares)[:, None, None]
        self.covariance, self.nominal_variance = (pair * pair[1]).mean(axis=2) @ database.shares
        explained = self.covariance**2 / (self.nominal_variance + 1e-300)
        self.change_variance = max((pair[0] ** 2).mean(axis=1) @ database.shares - explained, 0.0)
        self.beta = np.zeros((*means.shape, len(controls)))
        if controls:
            offsets = known.mean(axis=2)
            known = known - offsets[:, :, None]
            known *= known.std(axis=2, keepdims=True) > 1e-13  # constant, but for rounding
            # A control's true mean is zero. If the picks' is plainly not, they missed most of its variance.
            missed = np.maximum(self.picks * offsets**2 - _SURELY**2 * known.var(axis=2), 0.0)
            gram = known @ known.transpose(0, 2, 1) + missed[:, :, None] * np.eye(len(controls))
            self.beta = solve_normal_equations(gram[:, None], outputs @ known.transpose(0, 2, 1))
        self.deviations = (outputs - self.beta @ known).std(axis=2, ddof=1 + len(controls))
        self.least_variance = (database.shares @ self.deviations[:, 0]) ** 2  # of one path, at best

    def allocation(self) -> Vector:
        """Return each stratum's share of the picks: Neyman's allocation, averaged over price and Greeks.

        Every stratum also gets a little, in case the pilot run missed some of its variance.
        """
        shares = self.database.shares
        weights = shares[:, None] * self.deviations
        weights = weights[:, weights.sum(axis=0) > 1e-9 * np.sqrt(self.variances)]
        neyman = (weights / weights.sum(axis=0)).mean(axis=1) if weights.size else shares
        return (1 - 2 * _SAFETY) * neyman + _SAFETY * shares + _SAFETY / shares.size


class DatabaseEstimator(EuropeanEstimator):
    has_irreducible_error = True  # which is the database's own

    def __init__(
        self, problem: Problem, choice: Choice, conditional: Build | None, artifacts: Artifacts
    ) -> None:
        super().__init__(problem, choice, Pricer, conditional)
        self.controls, strata = _CONTROLS[self.technique["estimator"]], self.technique.get("strata", 1)
        cache, size = DatabaseCache(artifacts), self.technique.get("database_size")
        trials: dict[str, Pilot] = {}

        def accept(artifact: Artifact) -> bool:
            database = Database(artifact, DEFAULT_STRATA, cache)
            if size not in (None, database.size):
                return False
            trials[artifact.key] = pilot = Pilot(database, _CONTROLS["auto"], self._values)
            order_carries_over = _LEAST_GAIN * pilot.least_variance <= pilot.variances[0]
            return order_carries_over and (bool(size) or self._large_enough(pilot))

        request = problem.request
        shape = {"seed": request.seed, "steps": problem.steps, "factors": problem.layout.size}
        if problem.case.continuous and problem.case.has(ModelTrait.STOCHASTIC_VARIANCE):
            shape["skewed_bridge"] = True  # a database made with a plain one holds other payoffs
        sizing: object = size or [request.tolerance, request.paths and size_for_paths(request.paths)]
        if request.relative_tolerance:
            sizing = [sizing, request.relative_tolerance]
        artifact = artifacts.obtain(
            "database", self._as_built(size), shape, cache.build, accept, _REACH, sizing
        )
        self.database = Database(artifact, strata, cache)
        usual = strata == DEFAULT_STRATA and self.controls == _CONTROLS["auto"]
        self.pilot = (usual and trials.get(artifact.key)) or Pilot(self.database, self.controls, self._values)
        self.allocation = self.pilot.allocation()
        self.block_paths = max(self.block_paths, _LEAST_BLOCK)
        self.pilot_run_paths = max(_PILOT_PATHS, _LEAST_PICKS * strata)
        self.least_paths = self.pilot_run_paths * (_GREEKS_PATHS if self.greeks else 1)
        self.technique = self.technique | {"database_size": self.database.size}

    def _size_to_build(self) -> int | None:
        """Return the size of the database to build where the request gives none.

        None, the default, means that it is found from the tolerance or the paths.
        """
        return None

    def _as_built(self, asked_size: int | None) -> Problem:
        """Return the problem with the database's size in its request, from which a lost one is rebuilt."""
        request = self.problem.request
        assert isinstance(request, PriceRequest)
        if asked_size or not (size := self._size_to_build()):
            return self.problem
        technique = request.technique.model_copy(update={"database_size": size})
        return replace(self.problem, request=request.model_copy(update={"technique": technique}))

    def _large_enough(self, pilot: Pilot) -> bool:
        size, paths = pilot.database.size, self.problem.request.paths
        if paths:
            return size >= size_for_paths(paths)
        return (
            size == LIMITS.database_size
            or pilot.variances[0] / size <= _BORROWED_SHARE * self.problem.tolerance(pilot.price) ** 2
        )

    def _values(self, paths: Indices) -> Matrix:
        """Return the price and every Greek on these paths of the database, [output, path]."""
        blocks = [
            self.valuation(self.problem.draws(Stream.DATABASE, part))
            for part in np.array_split(paths, math.ceil(paths.size / self.problem.block_paths))
        ]
        self.outputs = {name: len(rows) for name, rows in blocks[0].items()}
        return np.hstack([np.concatenate([rows[:, 0] for rows in block.values()]) for block in blocks])

    def simulate(self, accumulator: Accumulator, start: int, count: int) -> None:
        least = 2 if start == 0 else 0  # every stratum needs a variance
        edges = np.round(np.append(0, np.cumsum(self.allocation)) * (count - least * self.database.strata))
        counts = np.diff(edges).astype(np.int64) + least
        paths, known = self.database.pick(counts, self.pilot.picks + start)
        values, edges = self._values(paths), np.append(0, np.cumsum(counts))
        residuals = values - np.einsum(
            "poc,cp->op", np.repeat(self.pilot.beta, counts, axis=0), known[self.controls]
        )
        rows, first = np.stack([residuals, values], axis=1), 0
        for name, size in self.outputs.items():
            accumulator.add(name, rows[first : first + size], edges)
            first += size
        accumulator.add("paid", values[0] != 0, edges)
        self.record_picks(
            accumulator, values[0], known[1] + np.repeat(self.database.nominal_means, counts), edges
        )
        if self.problem.product.ledger_times.size:
            self.record_cash_flows(accumulator, self.sampler.block(start, count))
        if any(check.source not in self.unchecked for check in self.checks):
            block = self.sampler.block(start, count)  # a bias is the grid's or a bump's, so any paths show it
            self.record_checks(accumulator, block, self.valuation(block.draws))

    def record_picks(
        self, accumulator: Accumulator, payoffs: Vector, nominal: Vector, edges: Indices
    ) -> None:
        """Accumulate the picks' payoffs, if a subclass needs those at the nominal parameters too."""

    def _misses_jumps(self) -> bool:
        """Return whether the model jumps, but the database is expected to hold too few jumps.

        A database is a plain sample, whose rare outcomes cannot be made common afterwards.
        """
        return 0 < self.problem.model.expected_jumps * self.database.size < _LEAST_JUMPS

    def _effective_sample(self, accumulator: Accumulator) -> EffectiveSample:
        sample = super()._effective_sample(accumulator)
        return replace(sample, is_degenerate=sample.is_degenerate or self._misses_jumps())

    def _variances(self, moments: Moments, output: int) -> tuple[Vector, float]:
        """Return each stratum's part of the sampling variance, and the variance of one plain path."""
        within = np.diagonal(moments.comoment[:, output], axis1=1, axis2=2).T / (moments.count - 1)
        shares = self.database.shares
        plain = total_variance(shares, moments.mean[:, output, 1], within[1])
        return shares**2 * within[0] / moments.count, float(plain)

    def within_the_database(self, accumulator: Accumulator, name: str, output: int) -> Measurement:
        """Return the estimate of the database's mean, as in the paper."""
        moments = accumulator[name]
        sampling, _ = self._variances(moments, output)
        inverse_degrees = np.sum((sampling / (sampling.sum() + 1e-300)) ** 2 / (moments.count - 1))
        value = self.database.shares @ moments.mean[:, output, 0]
        return Measurement(float(value), float(sampling.sum()) ** 0.5, 1 / (inverse_degrees + 1e-12))

    def measure(self, accumulator: Accumulator, name: str, output: int = 0) -> Measurement:
        own_error = (self._variances(accumulator[name], output)[1] / self.database.size) ** 0.5
        return independent_sum(
            [self.within_the_database(accumulator, name, output), Measurement(0.0, own_error)]
        )

    def paying_paths(self, accumulator: Accumulator) -> float:
        return float(np.ceil(self.database.widths @ accumulator["paid"].mean[:, 0, 0]))

    def plain_variance(self, accumulator: Accumulator) -> float:
        return self._variances(accumulator["price"], 0)[1]

    def measure_all(self, accumulator: Accumulator, name: str) -> Measurements:
        return Measurements.of(
            [self.measure(accumulator, name, output) for output in range(accumulator[name].outputs)]
        )

    def irreducible_error(self, accumulator: Accumulator, name: str = "price", output: int = 0) -> float:
        return (self._variances(accumulator[name], output)[1] / self.database.size) ** 0.5

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        floor, scale = self.irreducible_error(accumulator), self.problem.scale
        sampling = max(self.sampled_price(accumulator).error ** 2 - floor**2, 0.0) ** 0.5
        return {
            "sampling_error": sampling * scale,
            "database_error": floor * scale,
            "database_size": self.database.size,
        }

    def warnings(self, accumulator: Accumulator) -> list[str]:
        found, price = super().warnings(accumulator), self.sampled_price(accumulator)
        if self._misses_jumps():
            found.append(
                "The database holds too few jumps for its error bar to be trusted. Use another technique."
            )
        wanted, floor = self.problem.tolerance(price.value), self.irreducible_error(accumulator)
        if not self.problem.request.paths and price.error > wanted and floor > 0.9 * wanted:
            found.append(self.shortfall(accumulator, wanted))
        return found

    def shortfall(self, accumulator: Accumulator, wanted: float) -> str:
        """Return a warning that says why no number of paths would reach the tolerance."""
        return self.too_small(self.plain_variance(accumulator), DATABASE_SHARE**0.5 * wanted)

    def too_small(self, variance: float, allowed_error: float) -> str:
        needed = variance / allowed_error**2
        error = (variance / self.database.size) ** 0.5 * self.problem.scale
        return (
            f"A database of {self.database.size} paths has an error of {error:.2g} by itself. The tolerance "
            f"needs a database_size of about {needed:.2g}; the limit is {LIMITS.database_size}."
        )
