"""The parts of a reply that a trade and a portfolio share."""

from typing import Any

import numpy as np

from quietpath.api.results import Seconds
from quietpath.engine.report import verdict
from quietpath.engine.run import Run
from quietpath.engine.totals import Totals


def was_cut_short(run: Run) -> bool:
    """Return whether the time ran out before the reply was fixed."""
    return run.out_of_time and not run.is_sharpening


def fields(run: Run, totals: Totals) -> dict[str, Any]:
    return {
        "paths": totals.paths,
        "seed": totals.request.seed,
        "converged": not was_cut_short(run) and verdict.has_converged(totals),
        "seconds": Seconds(train=run.train_seconds, simulate=run.simulate_seconds),
    }


def diagnostics(totals: Totals) -> dict[str, Any]:
    """Return the price's bias by source, and where it was repriced the two parts of its error."""
    found: dict[str, Any] = {}
    if biases := verdict.biases_of_the_price(totals):
        found["bias"] = {str(source): size for source, size in biases.items()}
    repriced = [terms for leg, terms in totals.by_leg("price").items() if totals.findings[leg].anchor]
    if repriced:
        errors = np.linalg.norm([[term.value.errors.item() for term in terms] for terms in repriced], axis=0)
        found["anchor_error"], found["change_error"] = errors.tolist()
    return found
