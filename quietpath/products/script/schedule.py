"""A script's dates as nodes of a time grid, and the discounting of what it pays on them."""

import numpy as np

from quietpath.api.script.contract import Contract, bad_payment_time
from quietpath.api.traits import ModelTrait
from quietpath.models.adjoint import Adjoint, TermArrays
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Indices, Matrix


class Schedule:
    def __init__(self, contract: Contract, nodes: Indices) -> None:
        """`nodes` has the node of each of the contract's dates."""
        self.contract, self.nodes = contract, nodes
        self.orientation = contract.logic.side or 1
        self.right_nodes = nodes[contract.dates_where(lambda program: program.has_right)]
        self.first_payments = np.searchsorted(contract.payment_dates, np.arange(nodes.size + 1))

    def dates_at(self, nodes: range) -> range:
        """Return the dates that fall on these nodes."""
        return range(*np.searchsorted(self.nodes, [nodes.start, nodes.stop]))

    def payments(self, dates: range) -> slice:
        """Return the payments that are fixed on these dates."""
        return slice(self.first_payments[dates.start], self.first_payments[dates.stop])

    def discounted(self, amounts: Array, paths: Paths, dates: range) -> Matrix:
        """Return the payments that are fixed on these dates, in the money of the paths' first node."""
        contract, own = self.contract, self.payments(dates)
        fixed, due = contract.payment_dates[own], contract.payment_times[own]
        for row in np.flatnonzero(np.isnan(due)):
            if amounts[row].any():
                place = own.start + row - self.first_payments[fixed[row]]
                payment = contract.program(fixed[row]).payments[place]
                raise bad_payment_time(payment, contract.times[fixed[row]])
        positions = self.nodes[fixed] - paths.first
        amounts *= self.orientation * paths.discounts[positions]
        if (later := np.flatnonzero(due > contract.times[fixed])).size:
            factors = None if paths.factors is None else paths.factors[positions[later]]
            interest = paths.model.interest_ahead(contract.times[fixed[later]], due[later], factors)
            amounts[later] *= np.exp(-interest)
        return amounts

    def pull_back(self, payments: Matrix, adjoint: Adjoint) -> None:
        """Seed the discounting of all the payments, given their discounted values."""
        nodes, later = self.nodes[self.contract.payment_dates], self._paid_later()
        adjoint.pay(nodes, payments)
        if not later.size:
            return
        seeds = -payments[later]
        adjoint.gradient.add("lags", seeds)
        if not adjoint.model.has(ModelTrait.DETERMINISTIC_RATES):
            assert adjoint.paths.factors is not None
            slopes = self.lag_terms(adjoint.model)["lag slopes"]
            adjoint.gradient.add("lag slopes", seeds * adjoint.paths.factors[nodes[later], 0])
            np.add.at(adjoint.factors[:, 0], nodes[later], seeds * slopes[:, None])

    def lag_terms(self, model: Model) -> TermArrays:
        """Return the interest until each late payment is due: a lag, and a slope in any random rate."""
        contract, later = self.contract, self._paid_later()
        starts, ends = contract.times[contract.payment_dates[later]], contract.payment_times[later]
        at_zero, at_one = (
            model.interest_ahead(starts, ends, np.full((later.size, 1, 1), rate)) for rate in (0.0, 1.0)
        )
        return {"lags": at_zero[:, 0], "lag slopes": (at_one - at_zero)[:, 0]}

    def _paid_later(self) -> Indices:
        contract = self.contract
        return np.flatnonzero(contract.payment_times > contract.times[contract.payment_dates])
