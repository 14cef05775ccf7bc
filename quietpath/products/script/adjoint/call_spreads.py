"""The call spread that stands in for each comparison on each date. With d the right side less the left,

    its truth = offset + steepness x d,        held between 0 and 1

Nothing in a script's text says what d is measured in, so a few fixed paths are asked (Savine 2016 has the
method, as fuzzy logic, with widths that the user gives).

    d is continuous     a narrow call spread about 0, whose bias is of second order in its width
    d is often 0        a narrower one, all on the other side, so that those paths keep their own truth
    d is stepwise       from its last false value to its first true one. A flag that an earlier call spread
                        has left between 0 and 1 is then read as a probability.

An equality is the opposite of 0 < |d|.
"""

from dataclasses import dataclass

import numpy as np

from quietpath.graph.nodes import Op
from quietpath.numerics.arrays import Array, Matrix, Vector

# Widths, in the deviations of `Trial.continuous`. At these paths each has a bias of a third of the
# standard error or less; with more, it narrows at the rate that keeps them in proportion.
_USUAL_PATHS, _CENTRED, _ONE_SIDED = 16_384, 0.24, 0.03
_WIDENINGS = 2.0, 3.0  # for a bias that is of nearly second order, and for one of first
_ROUNDING = 1e-9  # relative
_SHEER = 1e100  # the steepness of a comparison that is left as it is
_FEW_PATHS = 10  # with so many on each side of 0 and none at it, d is taken to be continuous there
_QUARTILES = 1.349  # deviations between them
_SHARE_OF_GAP = 0.25  # where d leaps from 0, a call spread may span this share of the least leap seen


@dataclass(frozen=True)
class CallSpreads:
    """This holds how far one comparison's call spread reaches on each side of 0, by date and unnarrowed."""

    below: Vector
    above: Vector
    is_true_at_zero: Array
    is_stepwise: bool
    is_of_second_order: Array | bool = False
    distances: Matrix | None = None  # |d| on the trial paths, if it is continuous

    def lines(self, paths: int | None, multiple: float, widened: bool) -> tuple[Vector, Vector]:
        """Return the call spreads' offsets and slopes, for `paths` and a `multiple` of the usual widths.

        Those that are `widened` for a check have about three times the bias.
        """
        more = max((paths or 0) / _USUAL_PATHS, 1.0)
        narrowing = np.where(self.is_of_second_order, more ** (-1 / 5), more ** (-1 / 3)) * multiple
        narrowing *= np.where(self.is_of_second_order, *_WIDENINGS) if widened else 1.0
        width = self.below + self.above
        is_sheer, width = width == 0, width + 1 / _SHEER * (width == 0)
        offsets = np.where(is_sheer, self.is_true_at_zero, self.below / width)
        return offsets, 1 / (width * (1.0 if self.is_stepwise else narrowing))


class Trial:
    """What one comparison did on the trial paths, [date, path]. The second half of them were stretched."""

    def __init__(self, op: Op, left: Matrix, right: Matrix, truth: Matrix) -> None:
        left, right = (np.nan_to_num(side, posinf=0, neginf=0) for side in (left, right))
        self.is_equality = op is Op.EQUAL
        self.d: Matrix = np.abs(right - left) if self.is_equality else right - left
        is_true = (truth != 0) != self.is_equality
        self.tiny = _ROUNDING * np.median(np.abs(left) + np.abs(right), axis=1)
        at_zero = np.abs(self.d) <= self.tiny[:, None]
        self.meets_zero = at_zero.any(axis=1)
        seen_true = np.any(at_zero & is_true, axis=1) & (not self.is_equality)
        self.is_true_at_zero = np.where(self.meets_zero, seen_true, op is Op.LESS_OR_EQUAL)

    def _nearest(self, distances: Matrix) -> Vector:
        """Return the least of the distances that is above zero on each date, or infinity if none is."""
        return distances.min(axis=1, where=distances > self.tiny[:, None], initial=np.inf)

    def stepwise(self) -> CallSpreads:
        """Return the call spreads of a comparison whose d takes discrete values.

        A value that was not seen is taken to be as far from the next as those that were, or else 1 from it.
        """
        spacing = self._nearest(np.diff(np.sort(self.d, axis=1), axis=1))
        spacing[np.isinf(spacing)] = 1.0
        past = self.d[:, 0] % spacing
        can_be_zero = self.meets_zero | (np.minimum(past, spacing - past) <= self.tiny)
        above = np.minimum(self._nearest(self.d), np.where(can_be_zero, spacing, past))
        below = np.minimum(self._nearest(-self.d), np.where(can_be_zero, spacing, spacing - past))
        above *= ~(can_be_zero & self.is_true_at_zero) & (can_be_zero | (not self.is_equality))
        below *= ~(can_be_zero & ~self.is_true_at_zero) & (not self.is_equality)
        return CallSpreads(below, above, self.is_true_at_zero, is_stepwise=True)

    def continuous(self, is_a_line: bool, is_bent: bool, fresh: Vector) -> CallSpreads:
        """Return the call spreads of a comparison whose d is continuous.

        `fresh` is the share of d's variance that has accrued since the last date with a comparison. A call
        spread that `is_bent` by later code (mixing.py) has a bias of first order, though it is centred.

        A width w on each of many dates moves a barrier by about w^2 / s, for the deviation s between two
        dates, and that counts against the whole deviation. So widths go by the geometric mean of the two.
        """
        low, high = np.percentile(self.d[:, : self.d.shape[1] // 2], [25, 75], axis=1)
        deviation = np.where(high - low > self.tiny, (high - low) / _QUARTILES, self.d.std(axis=1))
        deviation *= fresh**0.25 * (deviation > self.tiny)
        on_both_sides = np.minimum(np.sum(self.d > 0, axis=1), np.sum(self.d < 0, axis=1)) >= _FEW_PATHS
        is_centred = ~self.meets_zero & (is_a_line | on_both_sides)

        leap = np.where(self.is_true_at_zero, self._nearest(-self.d), self._nearest(self.d))
        leap = np.where(self.meets_zero & np.isfinite(leap), leap, 0.0)
        one_sided = np.maximum(_ONE_SIDED * deviation, _SHARE_OF_GAP * leap)
        one_sided *= self.meets_zero | (not self.is_equality)
        centred = (_ONE_SIDED if is_bent else _CENTRED) * deviation
        below = np.where(is_centred, centred / 2, one_sided * self.is_true_at_zero)
        above = np.where(is_centred, centred / 2, one_sided * ~self.is_true_at_zero)
        return CallSpreads(
            below,
            above,
            self.is_true_at_zero,
            is_stepwise=False,
            is_of_second_order=is_centred & (not is_bent),
            distances=np.abs(self.d),
        )
