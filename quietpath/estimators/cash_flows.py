"""A price, split by the time of payment; and the probability that the contract is stopped at each time.

Unless the technique gives them, both are plain averages over a part of the run's paths. The price P is known
far better than their sum, so each is then corrected by its regression on that sum, which is a control
variate:

    value_i = mean(f_i) + beta_i (P - mean(F)),    F = the sum of the f_i,    beta_i = cov(f_i, F) / var(F)

The betas add up to 1, and so the values add up to the price.
"""

from dataclasses import dataclass

import numpy as np

from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.jit import summing_kernel
from quietpath.numerics.moments import Accumulator
from quietpath.problem import Problem
from quietpath.products.product import Ledger
from quietpath.techniques.samplers import Block

_NAME = "cash flows"
_FIRST_PATHS, _STRIDE = 1 << 17, 16  # after so many paths, one block in so many is taken
_FIRST_BLOCK_DATES, _LEAST_BLOCKS = 2000, 8  # or sooner, since each date of each block costs a call
_SURELY = 4  # standard errors
_ROUNDING = 1e-20  # of the mean square; a smaller variance is none


@dataclass(frozen=True)
class Split:
    """By the product's `ledger_times`."""

    values: Vector
    errors: Vector
    stop_probabilities: Vector


def wants_cash_flows(problem: Problem, block: Block) -> bool:
    if not (dates := problem.product.ledger_times.size):
        return False
    first_paths = min(_FIRST_PATHS, max(_FIRST_BLOCK_DATES // dates, _LEAST_BLOCKS) * problem.block_paths)
    return block.start < first_paths or block.start // block.count % _STRIDE == 0


@summing_kernel
def _sum_ledger(
    values: Matrix, stops: Matrix, total: Vector, weights: Vector, own_weights: Vector, sums: Matrix
) -> None:
    for time in range(len(values)):
        flows = stopped = squares = with_total = with_weight = 0.0
        for p in range(total.size):
            flow = values[time, p] * weights[p]
            flows += flow
            stopped += stops[time, p] * weights[p]
            squares += flow * flow
            with_total += flow * total[p] * weights[p]
            with_weight += flow * own_weights[p]
        sums[0, time], sums[1, time], sums[2, time] = flows, stopped, squares
        sums[3, time], sums[4, time] = with_total, with_weight


def record_cash_flows(
    accumulator: Accumulator, block: Block, ledger: Ledger, ratios: Vector | None = None
) -> None:
    """Accumulate the cash flows of the block's paths, weighted by any likelihood `ratios`.

    The block's sums are accumulated as one sample.
    """
    own_weights = block.weighted(np.ones(block.count))
    weights = own_weights if ratios is None else own_weights * ratios
    sums = np.empty((5, len(ledger.values)))
    _sum_ledger(ledger.values, ledger.stops, ledger.values.sum(axis=0), weights, own_weights, sums)
    counts = [own_weights.sum(), own_weights @ own_weights]
    accumulator.add(_NAME, np.concatenate([*sums, counts])[:, None, None])


def split_price(accumulator: Accumulator, price: float, price_error: float) -> Split | None:
    if _NAME not in accumulator:
        return None
    sums = accumulator[_NAME].mean[0, :, 0] * accumulator[_NAME].count[0]
    flows, stops, squares, with_total, with_weight = sums[:-2].reshape(5, -1)
    weight, weight_square = sums[-2:]
    means = flows / weight
    variances = squares - 2 * means * with_weight + means**2 * weight_square
    covariances = with_total - means * with_weight.sum() - means.sum() * (with_weight - means * weight_square)
    if covariances.sum() > _ROUNDING * squares.sum():
        beta = covariances / covariances.sum()
    else:
        beta = 1.0 * (np.arange(means.size) == np.abs(means).argmax())
    left = np.maximum(variances - beta * covariances, 0.0) / weight**2 * (weight > 1)
    excess = price - means.sum()
    noise = np.sqrt(max(covariances.sum(), 0.0) / weight**2 + price_error**2)
    unplaced = excess if abs(excess) > _SURELY * noise else 0.0  # paid on paths that these averages missed
    errors = np.sqrt(left + (beta * price_error) ** 2 + unplaced**2)
    return Split(means + beta * excess, errors, np.clip(stops / weight, 0.0, 1.0))
