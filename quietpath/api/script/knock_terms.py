"""What a contract on one spot pays, if nothing matters but whether a barrier has been hit."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class AtExpiry:
    """Cash, and a call (`sign` +1) or a put (-1) or neither (0)."""

    cash: float = 0.0
    sign: float = 0.0
    strike: float = 0.0

    def paid(self, spot: np.ndarray) -> np.ndarray:
        return self.cash + np.maximum(self.sign * (spot - self.strike), 0.0)


@dataclass(frozen=True)
class KnockTerms:
    lower: float | None
    upper: float | None
    untouched: AtExpiry
    touched: AtExpiry | None  # None if a hit ends the contract
    paid_at_hit: float
    times: np.ndarray  # the monitoring dates still to come; none if it is watched continuously
    is_watched_at_expiry: bool

    @property
    def cannot_pay(self) -> bool:
        """Return whether it is a knock-out with no rebate that is in the money only beyond a barrier."""
        claim = self.untouched
        if self.touched or self.paid_at_hit or claim.cash or not self.is_watched_at_expiry:
            return False
        return any(side == claim.sign and side * (claim.strike - level) >= 0 for level, side in self.barriers)

    def most_paid(self, spots: np.ndarray) -> float:
        """Return the most that it pays, hit or not, if it ends at one of these spots or on a barrier."""
        spots = np.append(spots, [level for level, _ in self.barriers])
        claims = [claim for claim in (self.untouched, self.touched) if claim]
        return self.paid_at_hit + max(float(claim.paid(spots).max()) for claim in claims)

    @property
    def barriers(self) -> list[tuple[float, float]]:
        """Return each barrier's level, with +1 if it is above or -1 if it is below."""
        return [(level, side) for level, side in ((self.lower, -1.0), (self.upper, 1.0)) if level]
