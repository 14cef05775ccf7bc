"""Bias, as the run measures it.

Each source of bias has a check: further per-path rows, whose mean bounds that bias. Most are the change in
the estimate from a coarser approximation on the same draws. If an error c h^q leaves a change D between h
and 2h, the error at h is D / (2^q - 1).

A check's mean has noise of its own, and E[D^2] = bias^2 + noise^2; so the noise is taken off in squares.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, TypeVar

import numpy as np

from quietpath.numerics.estimates import Measurement, Measurements

Estimates = TypeVar("Estimates", Measurement, Measurements)

# By the estimate's name: [output, estimate and controls, path]; or a sweep's rows, which stand in for such.
Rows = dict[str, Any]

# Where a difference is noisy, that is because the payoff jumps, and the Greek's own error then dwarfs what
# the width of its bump or its step does. So such a check counts only beyond this many of its errors.
_BUMP_NOISE = 2
# Times the estimate's own error. A noisier check could hide a bias that matters, so the excess stays in.
HARMLESS_NOISE = 2
# Of a check's standard error. It cannot tell so small a bias from none, and 0 would claim that there is none.
_BLIND_SPOT = 0.15


class Source(StrEnum):
    """Those that a run can refine are named for the fields of `Resolution`."""

    STEPS = "steps"
    DATES = "dates"
    POLICY = "policy"  # its sign is known: a policy can only lose
    BUMP = "bump"  # the width of a bump, or of the call spread that smooths a script's jump
    FIT = "fit"  # of the Greeks, which unlike the price feel a policy's errors to first order
    BOUNDARY = "boundary"  # of the Greeks, where the spot is next to an American's exercise boundary

    def of(self, name: str) -> str:
        """Return the accumulator's key for the check on this source of bias in the estimate `name`."""
        return f"{name}/{self}"


@dataclass(frozen=True)
class Bias:
    size: float
    noise: float  # its standard error
    check: Measurement | None = None  # that it was measured by

    @classmethod
    def measured(
        cls, source: Source, check: Measurement, estimate: Measurement, jumps: bool = False
    ) -> "Bias":
        """Return the bias that a check shows in an estimate.

        `jumps` says that the estimate is an adjoint derivative of a discontinuous payoff.
        """
        return cls(
            float(bias_size(source, check.value, check.error, estimate.error, jumps)), check.error, check
        )


def bias_size(source: Source, check: Any, noise: Any, error: Any, jumps: bool) -> Any:
    """Return the bias that a check of this value and noise shows in an estimate of this error, or in many."""
    size = check
    if source is not Source.POLICY:
        harmless = np.minimum(noise, HARMLESS_NOISE * error)
        is_a_bump = source is Source.BUMP and not jumps  # or else it is a call spread
        is_swamped = is_a_bump or (jumps and source is Source.STEPS and noise > harmless)
        size = np.sqrt(np.maximum(check**2 - np.where(is_swamped, _BUMP_NOISE * noise, harmless) ** 2, 0.0))
    return np.maximum(size, _BLIND_SPOT * np.minimum(noise, error))


def with_biases(estimate: Estimates, sizes: Mapping[Source, Any]) -> Estimates:
    above = sum(sizes.values())
    below = sum(size for source, size in sizes.items() if source is not Source.POLICY)
    return replace(estimate, below=estimate.below + below, above=estimate.above + above)
