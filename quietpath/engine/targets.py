"""What a run must bring within a tolerance: the price, any Greek that was given one, and any changes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from quietpath.engine.legs.scenarios import CHANGES
from quietpath.engine.totals import Totals
from quietpath.estimators.bias import Source
from quietpath.planning.portfolio import Portfolio

_ABOUT = 2  # final standard errors. Refinement aims at half of what is allowed, and so at one
_EARLY_SHARE = 1 / 8  # of a run's paths
_NEGLIGIBLE = 1e-6  # of the price: no number of paths makes a smaller bias worth removing
# Of the default tolerance. A surface's vanilla has no sampling error, and its bias only halves with the step.
# An exercise grid's error is likewise so small that to match it would take ever more dates and steps. So is
# that of a portfolio's total, in which the groups' errors cancel and their biases do not.
_NEGLIGIBLE_ON_A_GRID = 0.1


class SourceBias(NamedTuple):
    size: float
    noise: float  # its standard error


@dataclass(frozen=True)
class Target:
    """One output of one estimate."""

    name: str
    output: int
    error: float
    irreducible_error: float
    biases: dict[Source, SourceBias]
    tolerance: float  # for its standard error
    allowed_bias: float
    has_far_to_go: bool  # whether the run has drawn only a small share of the paths that it will

    @property
    def bias(self) -> float:
        return sum(bias.size for bias in self.biases.values())


def targets(totals: Totals) -> list[Target]:
    """Return the targets, with the price first."""
    found = []
    for name, tolerance in totals.tolerances.items():
        total, bounds_its_bias = totals.of(name), name not in totals.default_greek_tolerances
        for output, error in enumerate(total.estimates.errors.tolist()):
            biases = {
                source: SourceBias(bias.size.item(output), bias.noise.item(output))
                for source, bias in total.biases.items()
                if bounds_its_bias
            }
            allowed = _allowed_with_paths(totals, name, error) if totals.request.paths else tolerance
            irreducible = total.irreducible.item(output)
            has_far_to_go = _share_done(totals, error, irreducible, tolerance) < _EARLY_SHARE
            found.append(Target(name, output, error, irreducible, biases, tolerance, allowed, has_far_to_go))
    return found


def _share_done(totals: Totals, error: float, irreducible: float, tolerance: float) -> float:
    """Return roughly what share of its paths the run has drawn, as far as one target says."""
    if totals.request.paths:
        return totals.paths / totals.request.paths
    return 1.0 if error <= max(tolerance, 2 * irreducible) else (tolerance / error) ** 2


def _allowed_with_paths(totals: Totals, name: str, error: float) -> float:
    """Return the bias that is allowed where the paths are given, which is about the final standard error."""
    assert totals.request.paths
    has_a_grid = any(each.has_a_grid_s_error for findings in totals.findings for each in findings.markets)
    if name == CHANGES:  # whose own error may be tiny beside the value that it is a change of
        negligible = totals.tolerance
    elif has_a_grid or isinstance(totals.positions, Portfolio):
        negligible = _NEGLIGIBLE_ON_A_GRID * totals.tolerance
    else:
        negligible = _NEGLIGIBLE * abs(totals.of(name).estimates.values.item())
    share_done = min(totals.paths / totals.request.paths, 1)
    return max(_ABOUT * error * math.sqrt(share_done), negligible)
