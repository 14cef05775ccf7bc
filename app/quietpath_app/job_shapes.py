"""A job as the schema describes a POST's reply, so that a typed client knows what its status promises."""

from typing import Literal

from quietpath.api.results import Calibration, Estimate, Job, Result


class PriceResult(Result):
    """What a pricing job found."""

    price: Estimate
    """Present value of one unit, or of a whole portfolio."""


class CompareResult(Result):
    """What a comparison found."""

    difference: Estimate
    """The value under the first policy minus that under the second."""


class _AcceptedJob(Job):
    id: str
    """For /jobs/{id}."""


class JobWithoutResult(_AcceptedJob):
    """A job that is still open, has failed or was cancelled."""

    status: Literal["queued", "running", "failed", "cancelled"]
    """It is open while `queued` or `running`."""


class SucceededPriceJob(_AcceptedJob):
    """A pricing job that has its result."""

    status: Literal["succeeded"]
    """It is final."""
    result: PriceResult
    """The price, and all else that was asked for."""


class SucceededCompareJob(_AcceptedJob):
    """A comparison that has its result."""

    status: Literal["succeeded"]
    """It is final."""
    result: CompareResult
    """The difference."""


class SucceededCalibrationJob(_AcceptedJob):
    """A calibration that has its result."""

    status: Literal["succeeded"]
    """It is final."""
    result: Calibration
    """The fitted model, and each quote beside it."""


PriceJob = SucceededPriceJob | JobWithoutResult
CompareJob = SucceededCompareJob | JobWithoutResult
CalibrationJob = SucceededCalibrationJob | JobWithoutResult
