"""The leading assets of a max or min basket on each path, and one-period options among them."""

from dataclasses import dataclass

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.numerics.arrays import IndexMatrix, Matrix
from quietpath.numerics.black import black_of_logs
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel


@kernel
def _rank(scores: Matrix, best: Matrix, who: IndexMatrix) -> None:
    """Fill `best` and `who` with each path's largest scores and their assets, in order.

    This is an insertion sort of each path's assets, done as compare-and-swap across all paths at once.
    """
    score, asset = np.empty(scores.shape[1]), np.empty(scores.shape[1], np.int64)
    for candidate in range(len(scores)):
        for p in range(score.size):
            score[p], asset[p] = scores[candidate, p], candidate
        for place in range(min(candidate + 1, len(best))):
            held, holder = best[place], who[place]
            for p in range(score.size):
                mine, theirs, me, them = score[p], held[p], asset[p], holder[p]
                held[p], score[p] = max(mine, theirs), min(mine, theirs)
                holder[p] = me if mine > theirs else them
                asset[p] = them if mine > theirs else me


def rank(scores: Matrix, places: int) -> IndexMatrix:
    """Return the rows of the largest scores on each path, [place, path]."""
    who = np.zeros((places, scores.shape[1]), np.int64)
    _rank(scores, np.full(who.shape, -np.inf), who)
    return who


@kernel
def _in_order(by_asset: Matrix, who: IndexMatrix, logs: Matrix, prices: Matrix) -> None:
    for place in range(len(who)):
        holder, log_price, price = who[place], logs[place], prices[place]
        for p in range(price.size):
            log_price[p] = by_asset[holder[p], p]
        for p in range(price.size):
            price[p] = exp(log_price[p])


@kernel
def _exchange_values(
    logs: Matrix, forwards: Matrix, who: IndexMatrix, legs: IndexMatrix, pair_deviations: Matrix, out: Matrix
) -> None:
    """Fill `out` with Margrabe's E[(A - B)+] for each leg: a pair of rows, of which one may be a strike."""
    deviation = np.empty(logs.shape[1])
    for leg in range(len(legs)):
        a, b, value = legs[leg, 0], legs[leg, 1], out[leg]
        first, log_first, one = forwards[a], logs[a], who[a]
        second, log_second, other = forwards[b], logs[b], who[b]
        for p in range(deviation.size):
            deviation[p] = pair_deviations[one[p], other[p]]
        for p in range(deviation.size):
            value[p] = black_of_logs(first[p], second[p], log_first[p] - log_second[p], deviation[p], 1.0)


STRIKE, BEYOND = -2, -1  # the rows after the assets': the strike, and one further into the money
_FURTHER = 0.5  # terminal deviations, about where exercise begins


@dataclass(frozen=True)
class Ranking:
    who: IndexMatrix  # the asset in each place, [place and strikes, path]
    logs: Matrix  # of their weighted forwards to the next date
    forwards: Matrix
    options: Matrix  # [leg, path], the expected payoffs at the next date


class Leaders:
    def __init__(self, bermudan: BermudanOption, places: int, legs: list[tuple[int, int]]) -> None:
        """A leg (a, b) pays by how far row a ends ahead of row b."""
        self.bermudan, self.places = bermudan, places
        self.side = 1.0 if bermudan.has(ProductTrait.ON_MAXIMUM) else -1.0
        self.log_weights = np.log(bermudan.weights)[:, None]
        further = bermudan.sign * _FURTHER * bermudan.model.terminal_deviation.mean()
        self.log_strikes = np.log(max(bermudan.strike, 1e-9)) + np.array([[0.0], [further]])
        self.legs = np.array([leg if self.side > 0 else leg[::-1] for leg in legs]) % (places + 2)
        self._pair_deviations: dict[int, Matrix] = {}

    def pair_deviations(self, date: int) -> Matrix:
        """Return the standard deviation over the period of the log ratio of each pair of assets.

        The last row and column stand for a constant, such as a strike.
        """
        if date not in self._pair_deviations:
            covariance = np.pad(self.bermudan.covariance(date), (0, 1))
            variance = np.diag(covariance)
            self._pair_deviations[date] = np.sqrt(
                np.maximum(variance + variance[:, None] - 2 * covariance, 1e-200)
            )
        return self._pair_deviations[date]

    def at(self, date: int, state: Matrix, legs: int | None = None) -> Ranking:
        """Return the assets' ranking on each path, with the options of only the first `legs`, if given."""
        weighted = self.bermudan.forwards(date, state) + self.log_weights
        who = np.full((self.places + 2, state.shape[1]), len(weighted))
        who[:STRIKE] = rank(weighted if self.side > 0 else -weighted, self.places)
        logs, forwards = self.in_order(weighted, who)
        options = np.empty((len(self.legs[:legs]), state.shape[1]))
        _exchange_values(logs, forwards, who, self.legs[:legs], self.pair_deviations(date), options)
        return Ranking(who, logs, forwards, options)

    def in_order(self, weighted: Matrix, who: IndexMatrix) -> tuple[Matrix, Matrix]:
        """Return the weighted log prices by place, followed by the strikes; and the prices themselves."""
        logs, prices = np.empty((2, *who.shape))
        logs[STRIKE:], prices[STRIKE:] = self.log_strikes, np.exp(self.log_strikes)
        _in_order(weighted, who[:STRIKE], logs, prices)
        return logs, prices
