"""Bias, as the run measures it.

Each source of bias has a check: another estimate V' on the same draws, usually by a coarser approximation. If
the error is c h^q, and V' is taken at m h, then

    the bias of V  =  |V - V'| / |m^q - 1|

A check's mean D has noise of its own, and E[D^2] = bias^2 + noise^2; so the noise is taken off in squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import Measurement
from quietpath.numerics.moments import Accumulator
from quietpath.risk.route import Rows
from quietpath.techniques.samplers import Block

Valuation = Callable[[Cube, int], Rows]  # given the draws, and the number of the first path

SURELY = 2  # standard errors of a check
# Times the estimate's own error. A noisier check could hide a bias that matters, so the excess stays in.
HARMLESS_NOISE = 2
# Of a check's standard error. It cannot tell so small a bias from none, and 0 would claim that there is none.
_BLIND_SPOT = 0.15


class Source(StrEnum):
    """Those that a run can refine are named for the fields of `Resolution`."""

    STEPS = "steps"
    DATES = "dates"
    POLICY = "policy"
    BUMP = "bump"  # the width of a bump, or of the call spread that smooths a script's jump
    FIT = "fit"  # of the Greeks, which unlike the price feel a policy's errors to first order
    BOUNDARY = "boundary"  # of the Greeks, where the spot is next to an American's exercise boundary

    def of(self, name: str) -> str:
        """Return the accumulator's key for the check on this source of bias in the estimate `name`."""
        return f"{name}/{self}"


@dataclass(frozen=True)
class Check:
    """Further rows on a share of the paths, whose means bound one source of bias in some estimates."""

    source: Source
    difference: Callable[[Block, Rows], Rows]  # given those paths, and the estimates' own rows on them
    share: float = 1.0
    cost: float = 0.0  # counted, relative to that of the estimates, where it is not negligible

    def record(self, accumulator: Accumulator, block: Block, rows: Rows) -> None:
        if self.share < 1:
            block, rows = block.part(self.share, rows)
        for name, each in self.difference(block, rows).items():
            block.record(accumulator, self.source.of(name), each)


class MeasuredCheck(NamedTuple):
    """What a check has found in each output of one estimate."""

    source: Source
    outputs: Sequence[Measurement]
    is_a_loss: bool = False  # whether the truth can only be above the estimate, as under an exercise policy


def bias_size(source: Source, check: Any, noise: Any, error: Any, jumps: Any = False) -> Any:
    """Return the bias that a check of this value and noise shows in an estimate of this error, or in many.

    Where a difference is noisy, that is because the payoff jumps, and the Greek's own error then dwarfs what
    the width of its bump or its step does. So such a check counts only as far as it is surely not zero.
    `jumps` says that the estimate is an adjoint derivative of a discontinuous payoff.
    """
    discount = np.minimum(noise, HARMLESS_NOISE * error)
    if source is Source.BUMP:  # which is a call spread where an adjoint's payoff jumps
        discount = np.where(jumps, discount, SURELY * noise)
    elif source is Source.STEPS:
        discount = np.where(jumps & (noise > discount), SURELY * noise, discount)
    return at_least_the_blind_spot(np.sqrt(np.maximum(check**2 - discount**2, 0.0)), noise, error)


def at_least_the_blind_spot(size: Any, noise: Any, error: Any) -> Any:
    return np.maximum(size, _BLIND_SPOT * np.minimum(noise, error))


def at_least(least: float, source: Source, check: Measurement, estimate: Measurement) -> Measurement:
    """Return the check, or a bound of `least` in its place if the check shows a smaller bias."""
    is_smaller = bias_size(source, check.value, check.error, estimate.error) < least
    return Measurement(least, 0.0) if is_smaller else check
