"""The checks on the biases that only Greeks have."""

from quietpath.estimators.bias import Check, Rows, Source, Valuation
from quietpath.risk.adjoint_rows import ADJOINT_ROWS
from quietpath.techniques.samplers import Block

SHARE = 0.25  # of the paths. Such a bias matters only if it is several of the Greek's own standard errors
_CALL_SPREAD_STRIDE = 8  # blocks


def _wider_call_spreads(block: Block, rows: Rows) -> Rows:
    """Return what wider call spreads change in a sweep, for one block in every few."""
    is_checked = block.start // block.count % _CALL_SPREAD_STRIDE == 0
    return {ADJOINT_ROWS: rows[ADJOINT_ROWS].checking_call_spreads()} if is_checked else {}


CALL_SPREAD_CHECK = Check(Source.BUMP, _wider_call_spreads)


def second_opinion(source: Source, other: Valuation) -> Check:
    """Return the check that takes the whole change in each Greek under another valuation for its bias."""

    def difference(block: Block, rows: Rows) -> Rows:
        others = other(block.draws, block.start)
        return {name: each - rows[name] for name, each in others.items() if name != "price"}

    return Check(source, difference, SHARE)
