"""Pathwise and likelihood-ratio Greeks under Black-Scholes (Broadie and Glasserman 1996).

A reverse sweep of each row gives every first-order Greek of every asset, path by path. A control's derivative
is the Greek's control, centred on the derivative of its known mean.

    gamma = E[the pathwise delta x (score - 1) / S],    score = the first step's d log density / d log S
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from quietpath.compiler.recurrence import StepTerms
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.model import ALL_ASSETS, Shift
from quietpath.models.pathwise_gradient import derivatives_of_rows
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.problem import Problem
from quietpath.risk.finite_differences import PER_ASSET, outputs
from quietpath.techniques.pricer import ESTIMATE, Pricer, Sample

_UNIT_SHIFTS = {"vega": Shift(volatility=1, asset=ALL_ASSETS), "rho": Shift(rate=1), "theta": Shift(time=1)}
_TINY_STEP = 1e-7  # about the root of rounding, which is best for a one-sided difference
_FIRST_STEP, _SECOND_STEP = 1e-4, 1e-3  # terminal deviations, for central differences of a closed form


class _Slopes(NamedTuple):
    """How the model's arrays move with one Greek's parameter, for all assets at once."""

    log_spot: Vector  # [asset]
    terms: StepTerms
    interest: float  # summed over the steps

    @classmethod
    def of(cls, problem: Problem, name: str) -> "_Slopes":
        model, here = problem.model, problem.diffusion.packed_terms
        if name == "delta":
            return cls(np.exp(-model.log_spot), replace(here, values=np.zeros(here.values.shape)), 0.0)
        step = _TINY_STEP * (problem.timeline.first_fixed_date if name == "theta" else 1)
        there = problem.shifted(_UNIT_SHIFTS[name].times(step)).diffusion
        terms = replace(here, values=(there.packed_terms.values - here.values) / step)
        return cls(np.zeros(model.assets), terms, np.sum(there.interest - model.interest) / step)


class Analytic:
    """The first-order Greeks in `names`, and gamma by a likelihood ratio."""

    def __init__(self, pricer: Pricer, names: Sequence[str], with_gamma: bool) -> None:
        self.pricer, self.model, self.with_gamma = pricer, pricer.problem.gaussian_model, with_gamma
        needed = {*names, "delta"} if with_gamma or not names else names
        self.slopes = {
            name: _Slopes.of(pricer.problem, name) for name in ("delta", *_UNIT_SHIFTS) if name in needed
        }
        self.centres = {name: self._mean_slopes(slopes, name) for name, slopes in self.slopes.items()}
        if with_gamma:
            self.centres["gamma"] = self._mean_slopes(self.slopes["delta"], "gamma")
            self.first_precision = (
                np.linalg.inv(self.model.correlation) / np.sqrt(self.model.variance[0])[:, None]
            )

    def _means(self, slopes: _Slopes, moved: Array) -> Array:
        """Return the controls' means once each asset has moved so far, with the discount held still."""
        model, law = copy.copy(self.model), self.model.average_law()
        model.log_spot = model.log_spot + np.log1p(moved * slopes.log_spot)
        mean, deviation = ((slopes.terms.term(name) * moved)[:, :, None] for name in ("mean", "deviation"))
        law = replace(law, mean=law.mean + mean, deviation=np.abs(law.deviation + deviation))
        return np.array([control.claim.expected(model, law)[0] for control in self.pricer.controls.values()])

    def _mean_slopes(self, slopes: _Slopes, name: str) -> Cube:
        """Return one Greek of each control's mean, [output, control, 1]."""
        found, model = [], self.model
        reach = np.abs(slopes.log_spot) + np.abs(slopes.terms.term("mean")).sum(axis=0)
        reach += np.abs(slopes.terms.term("deviation").sum(axis=0)) + 1e-12
        share = _SECOND_STEP if name == "gamma" else _FIRST_STEP
        steps = share * np.clip(model.terminal_deviation, 1e-3, 1) / reach
        for output in outputs(self.pricer.problem, name) if self.pricer.controls else ():
            step = steps[output] if name in PER_ASSET else steps.min()
            moved = step * (np.arange(model.assets) == output if name in PER_ASSET else np.ones(model.assets))
            up, down = self._means(slopes, moved), self._means(slopes, -moved)
            if name == "gamma":
                found.append((up - 2 * self._means(slopes, 0 * moved) + down) / step**2)
            else:
                found.append((up - down) / (2 * step))
        return np.array(found)[..., None]

    def _derivatives(self, sample: Sample) -> dict[str, Cube]:
        """Return each first-order Greek of each row, [asset, row, path], with the discount held still."""
        assert sample.pull_back
        directions = {name: slopes.terms for name, slopes in self.slopes.items() if name != "delta"}
        shape = self.model.assets, sample.rows.shape[1]
        found = derivatives_of_rows(sample.pull_back, [ESTIMATE, *self.pricer.controls], directions, shape)
        return found.along | {"delta": found.in_log_spot * np.exp(-self.model.log_spot)[:, None, None]}

    def rows(self, sample: Sample) -> dict[str, Cube]:
        derivatives, found = self._derivatives(sample), {}
        if self.with_gamma:  # the pathwise delta, differentiated once more through the first step's density
            score = self.first_precision @ cast(DiffusionPaths, sample.paths).shocks[0, : self.model.assets]
            gamma = derivatives["delta"] * ((score - 1) * np.exp(-self.model.log_spot)[:, None])[:, None]
            found["gamma"] = self._centred("gamma", gamma, sample, score)
        for name, slopes in self.slopes.items():
            rows = derivatives[name] if name in PER_ASSET else derivatives[name].sum(axis=0, keepdims=True)
            if slopes.interest:
                rows -= slopes.interest * sample.rows[: rows.shape[1]]
            found[name] = self._centred(name, rows, sample)
        return found

    def _centred(self, name: str, rows: Cube, sample: Sample, score: Matrix | None = None) -> Cube:
        extra = []
        if self.pricer.controls:
            rows[:, 1:] -= self.centres[name]
        elif len(sample.rows) > 1:  # controls that have no derivative here still serve as they are
            extra.append(np.broadcast_to(sample.rows[1:], (len(rows), *sample.rows[1:].shape)))
        if score is not None and sample.weighted is None:
            extra.append(score[:, None])
        return np.concatenate([rows, *extra], axis=1) if extra else rows


class LikelihoodRatio(Analytic):
    """For a payoff that jumps, on one step: the payoff times the derivative of the log density."""

    def rows(self, sample: Sample) -> dict[str, Cube]:
        shock = cast(DiffusionPaths, sample.paths).shocks[0, 0]
        deviation, spot = np.sqrt(self.model.variance[0, 0]), np.exp(self.model.log_spot[0])
        scores, interests = {}, {name: slopes.interest for name, slopes in self.slopes.items()}
        for name, slopes in self.slopes.items():
            shift, stretch = slopes.log_spot + slopes.terms.term("mean")[0], slopes.terms.term("deviation")[0]
            scores[name] = (shift * shock + stretch * (shock**2 - 1)) / deviation
        if self.with_gamma:
            scores["gamma"] = (shock**2 - 1 - shock * deviation) / (deviation * spot) ** 2
        found = {}
        for name, score in scores.items():
            rows = sample.rows * (score - interests.get(name, 0.0))
            if sample.weighted is None:
                found[name] = self._centred(name, rows[None], sample, score[None])
            else:  # a weighted control's product with the score has no known mean
                found[name] = np.vstack([rows[:1], sample.rows[1:]])[None]
        return found
