"""A running job's estimate so far."""

import numpy as np

from quietpath.api.requests import CompareRequest
from quietpath.api.results import Progress
from quietpath.engine.report.estimates import estimates_of
from quietpath.engine.run import Run
from quietpath.engine.stopping import paths_needed
from quietpath.engine.targets import targets
from quietpath.engine.totals import Totals
from quietpath.planning.positions import Positions


def progress(positions: Positions, run: Run) -> Progress:
    """Return the run's progress. It has a price once every position has been valued."""
    found = [(leg.spec, leg.findings or leg.fallback) for leg in run.legs]
    totals = Totals(positions, [(spec, findings) for spec, findings in found if findings])
    if any(not (findings or spec.scenarios) for spec, findings in found):
        return Progress(fraction=0.0, paths=0)
    [price] = estimates_of(totals.price.estimates)
    headline = "difference" if isinstance(positions.request, CompareRequest) else "price"
    paths = max(
        (leg.findings.paths for leg in run.legs if leg.findings and not leg.spec.scenarios), default=0
    )
    return Progress(fraction=_fraction(run, totals), paths=paths, **{headline: price})


def _fraction(run: Run, totals: Totals) -> float:
    """Return the share that is done of the counted work now expected, or 0 until every leg has shown that."""
    if not all(leg.findings for leg in run.legs):
        return 0.0
    expected = np.maximum(paths_needed(totals, targets(totals)), [leg.target for leg in run.legs])
    costs = np.array([max(each.pace.path_cost, 1.0) for each in totals.findings])
    return min(float(costs @ [each.paths for each in totals.findings] / (costs @ expected)), 1.0)
