"""How many paths each leg gets, decided from the merged findings and never from a clock.

Legs are independent. Let one path of leg l have the variance v_l and the cost c_l, and let f be the part of
the total's error that no paths reduce. The least work that brings that error to t is Neyman's allocation,

    n_l = sqrt(v_l / c_l) x the sum over all the legs of sqrt(v c) / (t^2 - f^2)
"""

import math
from dataclasses import replace

import numpy as np

from quietpath.engine.legs.findings import Findings, Pace
from quietpath.engine.legs.scenarios import CHANGES
from quietpath.engine.legs.simulator import GRAIN
from quietpath.engine.targets import Target
from quietpath.engine.totals import Totals, terms_of
from quietpath.estimators.bias import HARMLESS_NOISE, SURELY, Source
from quietpath.estimators.terms import IRREDUCIBLE, sides_of
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.planning.portfolio import Portfolio
from quietpath.techniques.samplers import SAMPLERS

_LOOK_AGAIN = 8  # times the paths so far, where their number is given but the resolution is open
_SOBOL_POWER = 0.75  # Sobol points need about this power of the further paths that a root law would
_MOST_WITHOUT_PAY = 2**22  # paths; a payoff rarer than that needs another technique
_FLOOR_SHARE = 1 / 4  # if the irreducible error leaves no budget, more paths stop paying at this share of it
SMALL_MOVE = 0.02  # of the spots. Smaller scenarios have legs of their own, since they need more paths
# A small change would be lost in an error that suits the total. So that of a 1% move is brought to this
# share of the total's own error, if no more than so many times the total's paths will do that.
_SMALL_ERROR, _ONE_PERCENT, _MOST_FOR_SMALL = 0.11, 0.01, 8
# The noise in a check on steps, over the error of what it checks.
_SHARP, _BEARABLE, _HOPELESS = 0.5, 1.5, 100.0
_CHECK_BUDGET = 0.125  # of the paths' own cost. With the coupling of its draws, that is under 15% of a run
_LEAST_CHECKED = 1 / 16  # of the paths, since the first may have missed the few on which two grids differ


def first_target(pace: Pace, given_paths: int | None) -> int:
    """Return the number of paths in a leg's first round.

    Where the resolution may be refined, a small first round shows the bias before much has been spent. It
    also shows how many paths a check on time steps needs.
    """
    pilot_paths = rounded_up(pace.pilot_paths)
    if given_paths:
        given_paths = SAMPLERS[pace.sampler].usable(given_paths)
        may_thin_its_check = pace.step_check_cost and given_paths >= _LOOK_AGAIN * pilot_paths
        return min(given_paths, pilot_paths) if pace.refinable or may_thin_its_check else given_paths
    return pilot_paths if pace.refinable else max(pilot_paths, rounded_up(pace.least_paths))


def paths_needed(totals: Totals, targets: list[Target]) -> Vector:
    """Return roughly how many paths n each leg needs in all, if standard errors fall as 1 / sqrt(n)."""
    legs, samplers = totals.findings, [SAMPLERS[each.pace.sampler] for each in totals.findings]
    if given_paths := totals.positions.given_paths:
        return np.array([each.usable(given_paths) for each in samplers], float)
    allocation = _Allocation(totals)
    needed = [allocation.paths, np.array([each.paths_for_error_bars for each in legs])]
    for target in targets:
        needed.append(allocation.for_tolerance(target))
        if target.name != CHANGES:  # whose interval allows for any bias that is too noisy to rule out
            needed.append(allocation.to_judge_bias(target))
    needed += _for_small_changes(allocation, totals, targets)
    most = np.where(allocation.costs > 0, [each.most_paths for each in samplers], allocation.paths)
    return np.minimum(np.max(needed, axis=0), most)


class _Allocation:
    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self.paths = np.array([each.paths for each in totals.findings], float)
        self.costs = np.array([each.pace.path_cost for each in totals.findings])
        self._errors: dict[str, Matrix] = {}

    def _reducible_errors(self, name: str) -> Matrix:
        """Return the part of each leg's standard errors that more paths would reduce, [leg, output]."""
        if name not in self._errors:
            errors = np.zeros((self.paths.size, len(self._totals.of(name).estimates)))
            for leg, [*_, own] in self._totals.by_leg(name).items():
                errors[leg] = own.value.errors
                if lasting := own.parts.get(IRREDUCIBLE):
                    errors[leg] = np.sqrt(np.maximum(errors[leg] ** 2 - lasting.errors**2, 0.0))
            self._errors[name] = errors * (self.costs > 0)[:, None]
        return self._errors[name]

    def for_tolerance(self, target: Target) -> Vector:
        """Return the paths that bring the target's standard error within its tolerance."""
        errors = self._reducible_errors(target.name)[:, target.output]
        if target.error <= target.tolerance:
            return self.paths
        if target.tolerance == 0:  # a share of a price that is still zero
            return np.where(errors > 0, _MOST_WITHOUT_PAY, self.paths)
        # In units of the present error, so that no square overflows.
        wanted, floor = target.tolerance / target.error, target.irreducible_error / target.error
        return self._neyman(errors / target.error, max(wanted**2 - floor**2, (_FLOOR_SHARE * floor) ** 2))

    def _neyman(self, errors: Vector, wanted_variance: float) -> Vector:
        """Return the paths that bring the sum of independent estimates with these errors to that variance."""
        costs = np.maximum(self.costs, 1.0)
        shares = errors * np.sqrt(self.paths / costs)
        return shares * np.sum(shares * costs) / max(wanted_variance, 1e-200)

    def to_judge_bias(self, target: Target) -> Vector:
        """Return enough paths for the checks to show a bias as large as is allowed, or to confirm one."""
        allowed = target.allowed_bias
        by_source = (self._check_errors(target, [source]) for source in target.biases)
        noisiest = max(by_source, key=np.linalg.norm, default=np.zeros(1))
        if (noise := math.hypot(*noisiest)) > HARMLESS_NOISE * allowed:
            return self._neyman(noisiest / noise, (HARMLESS_NOISE * allowed / noise) ** 2)
        surely = sum(bias.size - SURELY * bias.noise for bias in target.biases.values())
        if not surely < allowed / 2 < target.bias / 2:
            return self.paths
        errors = self._check_errors(
            target, [key for each in target.biases for key in (each, *sides_of(each))]
        )
        return self._neyman(errors / (math.hypot(*errors) or 1.0), 1 / 2)

    def _check_errors(self, target: Target, keys: list[str]) -> Vector:
        """Return each leg's standard error in these checks on the target."""
        errors = np.zeros(self.paths.size)
        for leg, [*_, own] in self._totals.by_leg(target.name).items():
            errors[leg] = math.hypot(
                *(own.parts[key].errors[target.output] for key in keys if key in own.parts)
            )
        return errors


def _for_small_changes(allocation: _Allocation, totals: Totals, targets: list[Target]) -> list[Vector]:
    """Return the paths that would make each small scenario's change sharp beside the total's own error."""
    changes = [each for each in targets if each.name == CHANGES]
    if not (changes and (error := targets[0].error)):
        return []
    assert isinstance(totals.positions, Portfolio)
    valued_on = {spec.holdings: findings.paths for spec, findings in totals.values}
    affordable = _MOST_FOR_SMALL * np.array([valued_on[spec.holdings] for spec in totals.specs])
    found = []
    for change, scenario in zip(changes, totals.positions.request.scenarios, strict=True):
        if scenario.size <= SMALL_MOVE:
            goal = _SMALL_ERROR * error * max(scenario.size / _ONE_PERCENT, 1.0)
            found.append(np.minimum(allocation.for_tolerance(replace(change, tolerance=goal)), affordable))
    return found


def cost_to_finish(findings: Findings, needed_paths: float) -> float:
    """Return the counted nanoseconds of a leg's further paths, where a root law says it needs so many."""
    power = _SOBOL_POWER if findings.pace.sampler == "sobol" else 1.0
    growth = min(max(needed_paths / findings.paths, 1.0), findings.most_growth or math.inf)
    return findings.pace.path_cost * findings.paths * (growth**power - 1)


def next_target(findings: Findings, needed: float, are_given: bool, setup_cost: float) -> int:
    """Return the path at which a leg's next round ends, which is where it stands if it needs no more.

    A leg that is set up again in each round takes at least the paths that cost as much, if it may need them.
    """
    pace, paths, sampler = findings.pace, findings.paths, SAMPLERS[findings.pace.sampler]
    if are_given:
        return max(int(min(needed, _LOOK_AGAIN * paths if pace.refinable else needed)), paths)
    needed = min(needed, (findings.most_growth or math.inf) * paths)
    target = 0.0
    if needed > paths:
        target = max(sampler.next_round(paths, needed), min(needed, paths + setup_cost / pace.path_cost))
    target = min(max(target, pace.least_paths), sampler.most_paths)
    return max(rounded_up(target, pace.grain), paths) if target > paths else paths


def paths_to_check(totals: Totals, targets: list[Target], leg: int, checked_paths: int, target: int) -> int:
    """Return how many of the leg's paths in its next round, up to `target`, the check on steps is to take.

    It takes enough to be sharp, if that costs little. It takes more only while it would otherwise be too
    noisy, or if it shows a bias that may matter.
    """
    findings = totals.findings[leg]
    pace, paths = findings.pace, findings.paths
    own = (each for each in targets if each.name in findings.total)
    if not pace.step_check_cost or any(
        each.bias > each.allowed_bias / 2 and Source.STEPS in each.biases for each in own
    ):
        return target - paths
    for_equal_noise = checked_paths / paths * min(step_check_noise(totals, findings), _HOPELESS) ** 2
    sharp, bearable = for_equal_noise / _SHARP**2, for_equal_noise / _BEARABLE**2
    share = max(_LEAST_CHECKED, min(sharp, _CHECK_BUDGET / pace.step_check_cost), bearable)
    wanted = rounded_up(
        max(share * target - checked_paths, 0), max(pace.block_paths, pace.grain * (pace.grain > GRAIN))
    )
    return min(wanted, target - paths)


def step_check_noise(totals: Totals, findings: Findings) -> float:
    """Return the largest ratio of the noise in a leg's check on steps to the error of what it checks.

    Where the payoff jumps, a sweep's check can show only a gross bias, and few paths do that too.
    """
    ratios = [0.0]
    for name in findings.total:
        *_, term = terms_of(findings, name)
        has_a_bound = name in totals.tolerances and name not in totals.default_greek_tolerances
        is_gross = any(name in each.jumping for each in findings.techniques) and not has_a_bound
        if not is_gross and (check := term.parts.get(Source.STEPS)):
            noise, error = (float(np.linalg.norm(each.errors)) for each in (check, term.value))
            ratios.append(noise / error if error else math.inf)
    return max(ratios)


def rounded_up(paths: float, grain: int = GRAIN) -> int:
    return grain * math.ceil(paths / grain)
