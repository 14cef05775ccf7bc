"""Positions on the same assets and the same time grid, resolved so that they can share their paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from quietpath.artifacts.session import Artifacts
from quietpath.engine.portfolio.batches import Batch
from quietpath.models.calibrations import Calibrations
from quietpath.models.shared_paths import SharedPaths
from quietpath.numerics.philox import derived_seed
from quietpath.planning.admission import memory_needed
from quietpath.planning.portfolio import Holding, Portfolio
from quietpath.planning.resolution import Resolution
from quietpath.problem import Problem, resolve
from quietpath.techniques.shared_draws import GRAIN, SharedSamplers

# Each position costs some Python for each block, so many of them get larger blocks than one would.
_MANY_MEMBERS, _LARGER_BLOCKS, _MOST_BLOCK_PATHS = 8, 4, 8192


@dataclass(frozen=True)
class Member:
    number: int  # among the holdings
    holding: Holding
    problem: Problem

    @property
    def unit(self) -> float:
        """Return the factor that converts its value to the holder's side and the request's currency."""
        return self.problem.product.orientation * self.problem.scale


class Group:
    def __init__(
        self, portfolio: Portfolio, numbers: list[int], resolution: Resolution, artifacts: Artifacts
    ) -> None:
        self.portfolio, self.artifacts, self.shared_paths = portfolio, artifacts, SharedPaths()
        self._shares_paths = len(numbers) > 1
        self.assets, calibrations = portfolio.holdings[numbers[0]].assets, self.calibrations()
        self.members = []
        for number in numbers:
            holding = portfolio.holdings[number]
            request = portfolio.request_of(holding)
            spot, product = np.atleast_1d(request.model.spot), request.product
            # A policy is cached in units of its own strike, so it keeps those. A product with no unit of its
            # own has not promised to work in any other.
            shares_a_unit = product.right.type == "european" and product.scale(spot) != 1
            scale = float(spot.mean()) if shares_a_unit else None
            with portfolio.blaming(holding):
                problem = resolve(request, resolution, calibrations=calibrations, scale=scale)
            self.members.append(Member(number, holding, problem))
        self.memory_needed = max(memory_needed(member.problem.timeline) for member in self.members)

    def calibrations(self) -> Calibrations:
        return Calibrations(self.artifacts.calibration, self.shared_paths if self._shares_paths else None)

    def samplers(self, batch: Batch) -> SharedSamplers:
        return SharedSamplers(derived_seed(self.portfolio.request.seed, "portfolio", batch.number))

    def blocks(
        self, paths: int, usual_size: int, late: Callable[[], bool], for_scenarios: bool = False
    ) -> Iterator[tuple[int, int]]:
        """Yield each block's first path and path count: at least one block, then more until time is up."""
        is_many = len(self.members) >= _MANY_MEMBERS and not (for_scenarios or self.portfolio.request.risks)
        size = max(min(usual_size * (_LARGER_BLOCKS if is_many else 1), _MOST_BLOCK_PATHS), GRAIN)
        try:
            for start in range(0, paths, size):
                if start and late():
                    return
                self.shared_paths.begin_block()
                yield start, min(size, paths - start)
        finally:
            self.shared_paths.end()
