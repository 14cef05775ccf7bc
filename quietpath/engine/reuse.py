"""When it pays to go on with a repricing, and to sharpen a cold run's legs so that they can be anchors."""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from quietpath.engine.legs import repricing
from quietpath.engine.legs.findings import Findings
from quietpath.engine.legs.scenarios import CHANGES
from quietpath.engine.stopping import cost_to_finish, rounded_up
from quietpath.engine.targets import Target
from quietpath.engine.totals import Total, Totals, terms_of
from quietpath.estimators.bias import SURELY
from quietpath.estimators.terms import VALUE, Outputs, Term, sides_of

_COSTLY_NANOSECONDS = 1.5e8  # counted; a quicker run is mostly fixed costs, which no reuse saves
_FEWEST_PATHS = 1 << 14  # of a leg with no dear training. A change needs a quarter as many, in two markets
_WANTED_ERROR = 0.6  # of the tolerance, which leaves 0.8 of it to a change
_MOST_ANCHOR_ERROR = 0.92  # of a tolerance; beyond it, the change would have to be six times as sharp
# Times those of the run itself, so that with its upkeep an anchor costs less than a second run. The further
# paths make no checks on bias, so there may be more of them where those are dear.
_MOST_PATHS, _MOST_PATHS_AFTER_CHECKS = 1.7, 2.0
# Of a cold run's cost. Dearer repricing would still be quicker once, but a new anchor serves later ticks too.
_WORTHWHILE_SHARE = 1 / 4
# In deviations: 1% of a spot at 20% for a year. A market would soon be as far from a new anchor, so after a
# smaller move none is left.
SMALLEST_MOVE_FOR_AN_ANCHOR = 0.05


def is_costly(totals: Totals) -> bool:
    return sum(each.cost for each in totals.findings) >= _COSTLY_NANOSECONDS


def has_much_to_save(findings: Findings) -> bool:
    """Return whether a leg of a costly run is worth keeping as an anchor."""
    is_dear = findings.paths >= _FEWEST_PATHS or findings.pace.training_cost >= _COSTLY_NANOSECONDS
    return is_dear and findings.may_be_an_anchor


def paths_for_anchor(findings: Findings, targets: list[Target]) -> int:
    """Return the paths in all that a converged leg needs, if its anchor is to leave a change some error."""
    worst = max(
        each.error / each.tolerance if each.error else 0.0 for each in targets if each.name != CHANGES
    )
    most = _MOST_PATHS_AFTER_CHECKS if findings.pace.step_check_cost else _MOST_PATHS
    growth = min((worst / _WANTED_ERROR) ** 2, most)
    return rounded_up(growth * findings.paths, findings.pace.grain) if growth > 1 else findings.paths


def with_settled_biases(sharpened: dict[int, Findings], answer: Totals) -> dict[int, Findings]:
    """Return the findings of some legs as anchors keep them: with bounds in place of the price's checks.

    The run was judged on the biases of its `answer`. Each side of those is shared out among its legs, by
    the size of their own. A leg may later be used without the others, so it keeps at least what is surely its
    own.
    """
    own = {leg: Total.of(terms).biases for leg, terms in answer.by_leg("price").items()}
    parts = {leg: {VALUE: findings.total["price"].value} for leg, findings in sharpened.items()}
    for source, bias in answer.of("price").biases.items():
        of_legs = {leg: biases[source] for leg, biases in own.items() if source in biases}
        for key, side in zip(sides_of(source), (attrgetter("below"), attrgetter("above")), strict=True):
            of_all = sum(side(each).item() for each in of_legs.values()) or 1.0
            for leg in of_legs.keys() & parts.keys():
                shared = side(bias) * side(of_legs[leg]) / of_all
                surely_its_own = side(of_legs[leg]) - SURELY * of_legs[leg].noise
                parts[leg][key] = Outputs.exact(np.maximum(shared, surely_its_own))
    return {
        leg: replace(each, total=each.total | {"price": Term(parts[leg])}) for leg, each in sharpened.items()
    }


def anchors_are_sharp_enough(targets: list[Target]) -> bool:
    """Return whether the anchors' own errors leave some of each tolerance to the changes."""
    return all(each.irreducible_error <= _MOST_ANCHOR_ERROR * each.tolerance for each in targets)


def is_too_noisy(findings: Findings, needed_paths: float, targets: list[Target]) -> bool:
    """Return whether a repricing that needs so many paths should give way to a cold run.

    A cold run that would leave no new anchor is of use only if it ends sooner.
    """
    if not findings.anchor or needed_paths <= findings.paths:
        return False
    # A cold leg would have to meet the tolerances, and to be as sharp as this one would then be.
    stored, change = (term.value.errors.item() for term in terms_of(findings, "price"))
    errors = [(each.irreducible_error, each.tolerance) for each in targets]
    errors.append((stored, math.hypot(stored, change * math.sqrt(findings.paths / needed_paths))))
    sharpness = max(of_anchor and of_anchor / wanted for of_anchor, wanted in errors)
    cold_cost = repricing.cold_cost(findings.anchor.findings, sharpness)
    still_to_spend = cost_to_finish(findings, needed_paths)
    if findings.anchor.distance < SMALLEST_MOVE_FOR_AN_ANCHOR:
        return still_to_spend > cold_cost
    return findings.cost + still_to_spend > _WORTHWHILE_SHARE * cold_cost
