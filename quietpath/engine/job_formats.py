"""Which requests each job format gave another estimator, whose earlier paths cannot be merged with new."""

from quietpath.api.requests import PriceRequest
from quietpath.api.traits import ProductTrait
from quietpath.planning.case import Case


def format_of_the_estimator(case: Case) -> int:
    """The latest that changed it, or 1."""
    request = case.request
    is_auto = isinstance(request, PriceRequest) and request.technique.type == "auto"
    changes = {
        5: [case.is_spline_barrier, case.has_variance_grid, case.has_conditional_hedges],
        6: [case.can_be_preintegrated, is_auto and not case.early],
        7: [
            case.has(ProductTrait.BARRIER),
            case.contract is not None,
            case.has_tensor_spline and is_auto,
            case.has_a_ridge and case.style == "american",
            case.early and "cross_gamma" in request.risks,
            case.is_average_on_variances,
        ],
    }
    return max((job_format for job_format, changed in changes.items() if any(changed)), default=1)
