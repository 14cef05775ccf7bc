"""Sums of estimates on shared and on independent paths, against the same sums taken path by path."""

import numpy as np
import pytest

from quietpath.engine.plan import LegSpec, Plan, Span
from quietpath.engine.totals import Total
from quietpath.estimators.bias import MeasuredCheck, Source
from quietpath.estimators.terms import Outputs, Term
from quietpath.numerics.estimates import Measurement, independent_sum

CELLS = np.random.default_rng(1).normal(size=(3, 32)) + np.random.default_rng(2).normal(size=32)


def term(cells, checks=(), paths=1):
    measured = [Measurement.of_cells(cells)]
    return Term.of(Outputs.of(measured, measured), checks, paths)


def bound(source, size, is_a_loss=False):
    return MeasuredCheck(source, [Measurement(size, 0.0)], is_a_loss)


def estimate(*independent):
    [found] = Total.of([each.pooled() for each in independent]).estimates
    return found


def numbers(measured):
    return pytest.approx([measured.value, measured.error, measured.degrees_of_freedom])


def test_a_hedge_on_shared_paths_has_the_error_of_its_cells():
    found = estimate(Term.sum([term(CELLS[0]).times(2), term(CELLS[1]).times(-3)]))
    assert [found.value, found.error, found.degrees_of_freedom] == numbers(
        Measurement.of_cells(2 * CELLS[0] - 3 * CELLS[1])
    )


def test_slices_are_weighted_by_their_paths_and_a_check_by_those_that_made_it():
    checked = term(CELLS[0], [bound(Source.STEPS, 0.5)], paths=100)
    found = estimate(checked.averaged_with(term(CELLS[1], paths=300)))
    assert [found.value, found.error, found.degrees_of_freedom] == numbers(
        Measurement.of_cells((CELLS[0] + 3 * CELLS[1]) / 4)
    )
    assert found.bias == 0.5


def test_independent_legs_add_in_squares():
    found = estimate(*map(term, CELLS))
    assert [found.value, found.error, found.degrees_of_freedom] == numbers(
        independent_sum([*map(Measurement.of_cells, CELLS)])
    )


def test_a_policy_s_loss_changes_sides_when_the_contract_is_sold():
    bought = term(CELLS[0], [bound(Source.POLICY, 0.25, is_a_loss=True)])
    sold, hedged = estimate(bought.times(-2)), estimate(Term.sum([bought, bought.times(-1)]))
    assert (sold.below, sold.above, hedged.below, hedged.above) == (0.5, 0, 0.25, 0.25)


def test_a_noisy_check_cancels_in_a_hedge_and_a_bound_does_not():
    noisy = term(CELLS[0], [MeasuredCheck(Source.STEPS, [Measurement.of_cells(5 + CELLS[2])])])
    exact = term(CELLS[0], [bound(Source.STEPS, 5.0)])
    assert [estimate(Term.sum([each, each.times(-1)])).bias for each in (noisy, exact)] == [0, 10]
    assert estimate(noisy, noisy.times(-1)).bias > 9  # since two legs have different grids


def test_a_plan_hands_out_every_path_once():
    spec = LegSpec((0,))
    spans = [
        Span(0, spec, 0, 100, 1000),
        Span(1, spec, 10, 2510, 1000),
        Span(2, spec),
        Span(3, spec, 5, 9, 4),
    ]
    plan = Plan.of([(span, 1.0) for span in spans], first=7)
    slices = [
        [(each.leg, each.start, each.stop) for each in plan.spans(number)]
        for number in range(6, plan.stop + 1)
    ]
    assert slices == [
        [],
        [(0, 0, 100)],
        [(1, 10, 1010)],
        [(1, 1010, 2010)],
        [(1, 2010, 2510)],
        [(2, 0, None), (3, 5, 9)],
        [],
    ]
