"""From a request's technique to its estimator."""

from functools import partial

from quietpath.artifacts.session import Artifacts
from quietpath.problem import Problem
from quietpath.spec import techniques
from quietpath.spec.capabilities import choose
from quietpath.spec.requests import PriceRequest
from quietpath.techniques.base import Estimator
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.european import European
from quietpath.techniques.pricers import Pricer
from quietpath.techniques.sampling import SAMPLERS


def build_estimator(problem: Problem, artifacts: Artifacts) -> Estimator:
    assert isinstance(problem.request, PriceRequest)
    technique, sampler = choose(problem.request, problem.timeline)
    options = technique.model_dump(exclude_none=True)
    if isinstance(technique, techniques.ControlVariates):
        return European(
            problem, options, SAMPLERS[sampler](problem), partial(Controlled, names=options["controls"])
        )
    return European(problem, options, SAMPLERS[sampler](problem), Pricer)
