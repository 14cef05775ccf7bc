"""What surrounds a script's code in a sweep: its discounting, its watch, and any right used on held dates."""

from typing import TYPE_CHECKING

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.models.adjoint import Adjoint, Terms
from quietpath.models.model import Model
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.products.script.adjoint.sweep import ScriptSweep

if TYPE_CHECKING:
    from quietpath.products.script.scripted import Scripted

# At k times their width, ramps change a bias of first order or higher by at least k - 1 times itself. That
# change has about the narrower ramps' noise whatever k is, so a larger k makes a quieter check. But it
# overstates a bias of second order k + 1 times.
_WIDER = 3.0


class SweptScript:
    def __init__(self, product: "Scripted", model: Model, integrates: bool) -> None:
        self.product, self.contract = product, product.contract
        self.sweep = ScriptSweep(self.contract, product.nodes, model, integrates)

    def pull_back(self, weights: Vector, adjoint: Adjoint, ends: Indices | None = None) -> None:
        """If each path is stopped at its node among `ends`, or else never."""
        if not adjoint.gradient.checks_ramps:
            self._pull_back(weights, 1.0, adjoint, ends)
            return
        share = weights / (_WIDER - 1)
        self._pull_back(share, _WIDER, adjoint, ends)
        self._pull_back(-share, 1.0, adjoint, ends)

    def _pull_back(self, weights: Vector, width: float, adjoint: Adjoint, ends: Indices | None) -> None:
        product, contract, paths = self.product, self.contract, adjoint.paths
        dates = contract.payment_dates
        places = np.arange(dates.size) - product.first_payments[dates]
        is_made = np.outer(~np.isnan(contract.payment_times), weights)
        discounts = product.discounted(is_made, paths, range(product.nodes.size))
        if ends is not None:
            rights = np.flatnonzero(np.isin(product.nodes, product.right_nodes))
            stops = (product.right_nodes[:, None] == ends) * weights * paths.discounts[product.right_nodes]
            discounts = np.vstack([discounts * (product.nodes[dates, None] <= ends), stops])
            dates = np.append(dates, rights)
            places = np.append(places, np.diff(product.first_payments)[rights])

        watched, pull_back_watch = (
            product.watcher.swept(product.nodes, adjoint) if product.watcher else (None, None)
        )
        payments, watched_bar = self.sweep.run((dates, places), discounts, watched, width, adjoint)
        own = contract.payment_dates.size
        pull_back_payments(product, payments[:own], adjoint)
        adjoint.pay(product.nodes[dates[own:]], payments[own:])
        if pull_back_watch:
            pull_back_watch(watched_bar, weights)


def pull_back_payments(product: "Scripted", payments: Matrix, adjoint: Adjoint) -> None:
    """Through the discounting of the script's own payments, given their discounted values."""
    nodes, later = product.nodes[product.contract.payment_dates], _paid_later(product)
    adjoint.pay(nodes, payments)
    if not later.size:
        return
    seeds = -payments[later]
    adjoint.gradient.add("lags", seeds)
    if not adjoint.model.has(ModelTrait.DETERMINISTIC_RATES):
        assert adjoint.paths.factors is not None
        slopes = lag_terms(product, adjoint.model)["lag slopes"]
        adjoint.gradient.add("lag slopes", seeds * adjoint.paths.factors[nodes[later], 0])
        np.add.at(adjoint.factors[:, 0], nodes[later], seeds * slopes[:, None])


def _paid_later(product: "Scripted") -> Indices:
    contract = product.contract
    return np.flatnonzero(contract.payment_times > contract.times[contract.payment_dates])


def lag_terms(product: "Scripted", model: Model) -> Terms:
    """The interest from each late payment's date to its time is a lag, plus a slope times a random rate."""
    contract, later = product.contract, _paid_later(product)
    starts, ends = contract.times[contract.payment_dates[later]], contract.payment_times[later]
    at_zero, at_one = (
        model.interest_ahead(starts, ends, np.full((later.size, 1, 1), rate)) for rate in (0.0, 1.0)
    )
    return {"lags": at_zero[:, 0], "lag slopes": (at_one - at_zero)[:, 0]}
