"""Pathwise and likelihood-ratio Greeks under Black-Scholes (Broadie and Glasserman 1996).

One backward pass gives every first-order Greek of every asset. A control's derivative is the Greek's
control, centred on the derivative of its known mean.

    gamma = E[the pathwise delta x (score - 1) / S],    score = the first step's d log density / d log S
"""

import copy
from collections.abc import Sequence

import numpy as np

from quietpath.models.law import Law
from quietpath.models.model import ALL_ASSETS, Shift
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Array, Cube, Matrix
from quietpath.problem import Problem
from quietpath.sensitivities.finite_differences import PER_ASSET, outputs
from quietpath.techniques.pricer import Pricer, Sample

_UNIT_SHIFTS = {"vega": Shift(volatility=1, asset=ALL_ASSETS), "rho": Shift(rate=1), "theta": Shift(time=1)}
_TINY_STEP = 1e-7  # about the root of rounding, which is best for a one-sided difference
_FIRST_STEP, _SECOND_STEP = 1e-4, 1e-3  # terminal deviations, for central differences of a closed form


def tangents_for(problem: Problem, names: Sequence[str]) -> Tangents:
    """How the model's arrays move with each named Greek's parameter, for all assets at once."""
    model, here = problem.model, problem.gaussian_model.average_law()
    start, interest = np.zeros((len(names), model.assets)), np.zeros(len(names))
    mean, deviation = np.zeros((2, len(names), *model.carry.shape))
    for row, name in enumerate(names):
        if name == "delta":
            start[row] = np.exp(-model.log_spot)
            continue
        step = _TINY_STEP * (problem.timeline.first_fixed_date if name == "theta" else 1)
        there = problem.shifted(_UNIT_SHIFTS[name].times(step)).gaussian_model.average_law()
        mean[row] = (there.mean - here.mean)[:, :, 0] / step
        interest[row] = np.sum(there.interest - here.interest) / step
        moved = (there.deviation - here.deviation)[:, :, 0] / step
        deviation[row] = np.where(np.abs(moved) > 1e-6 * np.abs(moved).max(), moved, 0.0)  # not rounding
    return Tangents(start, mean, deviation, interest)


class Analytic:
    """The first-order Greeks in `names`, and gamma by a likelihood ratio."""

    def __init__(self, pricer: Pricer, names: Sequence[str], with_gamma: bool) -> None:
        self.pricer, self.model, self.with_gamma = pricer, pricer.problem.gaussian_model, with_gamma
        needed = {*names, "delta"} if with_gamma or not names else names
        self.names = [name for name in ("delta", "vega", "rho", "theta") if name in needed]
        self.tangents = tangents_for(pricer.problem, self.names)
        self.slopes = {name: self._mean_slopes(row, name) for row, name in enumerate(self.names)}
        if with_gamma:
            self.slopes["gamma"] = self._mean_slopes(0, "gamma")
            self.first_precision = (
                np.linalg.inv(self.model.correlation) / np.sqrt(self.model.variance[0])[:, None]
            )

    def _means(self, row: int, moved: Array) -> Array:
        """The controls' means after moving each asset along a tangent, with the discount held still."""
        model, law, tangents = copy.copy(self.model), self.model.average_law(), self.tangents
        model.log_spot = model.log_spot + np.log1p(moved * tangents.log_spot[row])
        mean, deviation = ((each[row] * moved)[:, :, None] for each in (tangents.mean, tangents.deviation))
        law = Law(law.mean + mean, np.abs(law.deviation + deviation), law.interest)
        return np.array([control.claim.expected(model, law)[0] for control in self.pricer.controls.values()])

    def _mean_slopes(self, row: int, name: str) -> Cube:
        """[output, control, 1]."""
        slopes, model, tangents = [], self.model, self.tangents
        reach = np.abs(tangents.log_spot[row]) + np.abs(tangents.mean[row]).sum(axis=0)
        reach += np.abs(tangents.deviation[row].sum(axis=0)) + 1e-12
        steps = (
            (_SECOND_STEP if name == "gamma" else _FIRST_STEP)
            * np.clip(model.terminal_deviation, 1e-3, 1)
            / reach
        )
        for output in outputs(self.pricer.problem, name) if self.pricer.controls else ():
            step = steps[output] if name in PER_ASSET else steps.min()
            moved = step * (np.arange(model.assets) == output if name in PER_ASSET else np.ones(model.assets))
            up, down = self._means(row, moved), self._means(row, -moved)
            if name == "gamma":
                slopes.append((up - 2 * self._means(row, 0 * moved) + down) / step**2)
            else:
                slopes.append((up - down) / (2 * step))
        return np.array(slopes)[..., None]

    def rows(self, sample: Sample) -> dict[str, Cube]:
        assert sample.derivatives and sample.paths
        derivatives = sample.derivatives(self.tangents)
        found = {}
        if self.with_gamma:  # the pathwise delta, differentiated once more through the first step's density
            score = self.first_precision @ sample.paths.shocks[0, : self.model.assets]
            gamma = derivatives[0] * ((score - 1) * np.exp(-self.model.log_spot)[:, None])[:, None]
            found["gamma"] = self._centred("gamma", gamma, sample, score)
        for row, name in enumerate(self.names):
            rows = derivatives[row] if name in PER_ASSET else derivatives[row].sum(axis=0, keepdims=True)
            if self.tangents.interest[row]:
                rows -= self.tangents.interest[row] * sample.rows[: rows.shape[1]]
            found[name] = self._centred(name, rows, sample)
        return found

    def _centred(self, name: str, rows: Cube, sample: Sample, score: Matrix | None = None) -> Cube:
        extra = []
        if self.pricer.controls:
            rows[:, 1:] -= self.slopes[name]
        elif len(sample.rows) > 1:  # controls that have no derivative here still serve as they are
            extra.append(np.broadcast_to(sample.rows[1:], (len(rows), *sample.rows[1:].shape)))
        if score is not None and sample.weighted is None:
            extra.append(score[:, None])
        return np.concatenate([rows, *extra], axis=1) if extra else rows


class LikelihoodRatio(Analytic):
    """For a payoff that jumps, on one step: the payoff times the derivative of the log density."""

    def rows(self, sample: Sample) -> dict[str, Cube]:
        assert sample.paths
        tangents, shock = self.tangents, sample.paths.shocks[0, 0]
        deviation, spot = np.sqrt(self.model.variance[0, 0]), np.exp(self.model.log_spot[0])
        shifts: Matrix = (tangents.log_spot + tangents.mean[:, 0]) / deviation
        stretches = tangents.deviation[:, 0] / deviation
        scores = dict(zip(self.names, shifts * shock + stretches * (shock**2 - 1), strict=True))
        if self.with_gamma:
            scores["gamma"] = (shock**2 - 1 - shock * deviation) / (deviation * spot) ** 2
        found = {}
        for (name, score), interest in zip(scores.items(), [*tangents.interest, 0.0], strict=False):
            rows = sample.rows * (score - interest)
            if sample.weighted is None:
                found[name] = self._centred(name, rows[None], sample, score[None])
            else:  # a weighted control's product with the score has no known mean
                found[name] = np.vstack([rows[:1], sample.rows[1:]])[None]
        return found
