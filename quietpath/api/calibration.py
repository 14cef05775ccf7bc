"""The body of POST /calibrate, and what comes back."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quietpath.api.fields import AnySpelling, EachAsset, Fault, LeftOutIfNone, Number, Shapes
from quietpath.api.limits import LIMITS
from quietpath.api.models.local_volatility import LocalVolatility
from quietpath.api.requests import Conventions
from quietpath.api.results import Calibration, FittedQuote, ForwardPrices

__all__ = ["PARAMETERS", "CalibrateRequest", "Calibration", "FittedQuote", "ForwardPrices", "ModelToFit"]

HESTON = "v0", "kappa", "theta", "xi", "rho"
JUMPS = "jump_intensity", "jump_mean", "jump_volatility"
PARAMETERS = {
    "local_volatility": (),
    "heston": HESTON,
    "bates": HESTON + JUMPS,
    "merton": ("volatility", *JUMPS),
}

_Held = Annotated[
    Annotated[Number | Annotated[list[Number | None], EachAsset], Shapes("number", "list")] | None,
    LeftOutIfNone,
]


class ModelToFit(LocalVolatility):
    """A model with a surface. Those of its parameters that are given are held, and the rest are fitted."""

    type: Annotated[Literal["local_volatility", "heston", "bates", "merton"], AnySpelling] = (
        "local_volatility"  # type: ignore[assignment]
    )
    """What is fitted to the surface."""
    v0: _Held = None
    """Heston's variance today."""
    kappa: _Held = None
    """Heston's speed of mean reversion."""
    theta: _Held = None
    """Heston's long-run variance."""
    xi: _Held = None
    """Heston's volatility of variance."""
    rho: _Held = None
    """Heston's correlation of the spot with its variance."""
    volatility: _Held = None
    """Of Merton's diffusion."""
    jump_intensity: _Held = None
    """Expected jumps a year."""
    jump_mean: _Held = None
    """Mean of the log of a jump."""
    jump_volatility: _Held = None
    """Standard deviation of the log of a jump."""

    traits = LocalVolatility.traits

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        for name in (*HESTON, *JUMPS, "volatility"):
            if getattr(self, name) is not None and name not in PARAMETERS[self.type]:
                raise Fault(name, f"is not a parameter of {self.type}; leave it out, or choose another type")
            self.check_lengths({name: getattr(self, name)})
        for field, surface in self.surfaces.items():
            if surface.kind == "local":
                raise Fault(f"{field}.kind", "is local, so there is nothing to fit; give quotes")
        return self


class CalibrateRequest(Conventions):
    """Fit a model to the quotes of its surface."""

    model: ModelToFit
    """The market, with its quotes."""
    max_seconds: Annotated[Number, Field(gt=0, le=LIMITS.max_seconds)] = 60.0
    """Seconds of work, after which the job fails. Waiting does not count."""
    cache: Annotated[Literal["nearby", "exact", "off"], AnySpelling] = "nearby"
    """Unless it is `off`, a surface's fit is kept, and later prices reuse it."""
    reference: Annotated[str, Field(strict=True, max_length=LIMITS.reference_characters)] | None = None
    """Your own label. The job echoes it."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.model.check_correlation_is_given("model")
        return self
