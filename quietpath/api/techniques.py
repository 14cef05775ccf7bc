"""Techniques and exercise policies. An option left out is chosen for the problem, and reported."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quietpath.api.fields import AnySpelling, ByType, Fault, Rate, Shapes, Spec, Whole, entries
from quietpath.api.limits import LIMITS
from quietpath.api.models import AnyModel

DEFAULT_STRATA = 32

Control = Annotated[
    Literal["underlying", "european", "geometric", "black_scholes", "factor", "martingale"], AnySpelling
]
Controls = Annotated[list[Control], entries(0, 12)]
Conditioning = Literal[
    "last_step",
    "geometric",
    "variance_path",
    "jumps",
    "rate_path",
    "survival",
    "common_direction",
    "whole_path",
]
PAPERS_BASES = "gaussian", "hermite", "monomial"  # of a martingale or a tilt
Replications = Annotated[
    Annotated[int, Field(strict=True, ge=1, le=LIMITS.replications), Whole]
    | Annotated[Literal["auto"], AnySpelling],
    Shapes("number", "text"),
]
MeshSize = Annotated[int, Field(strict=True, ge=16, le=LIMITS.mesh_paths), Whole]


class Auto(Spec):
    """The fastest supported technique and sampler for the accuracy asked."""

    type: Literal["auto"] = "auto"


class Plain(Spec):
    """The mean discounted payoff."""

    type: Literal["plain"] = "plain"


class ControlVariates(Spec):
    """Subtracts quantities of known mean, with coefficients fitted by regression."""

    type: Literal["cv"] = "cv"
    controls: Controls | None = None
    """Default: all that apply. `factor` is the model's variance, jumps or rate."""
    basis: Annotated[Literal["auto", "gaussian", "hermite", "spline", "table"], AnySpelling] | None = None
    """For the martingale: `auto`; Juneja and Kalra's `gaussian` (one asset) and `hermite` (several); a
    `spline` in two or three Black-Scholes spots; or a `table` of a script's value on one asset."""


class ImportanceSampling(Spec):
    """Samples the paths that pay more often, and weighs each by its likelihood ratio."""

    type: Literal["is"] = "is"
    drift: (
        Annotated[Rate | Annotated[Literal["auto", "adaptive"], AnySpelling], Shapes("number", "text")] | None
    ) = None
    """The asset's annual drift u while sampling; `auto` (default) for a fitted path, or `adaptive`."""
    control: Annotated[Literal["none", "unweighted", "weighted"], AnySpelling] | None = None
    """Whether a control variate is taken on the original paths or on the weighted ones."""
    basis: Annotated[Literal["auto", "gaussian", "monomial"], AnySpelling] | None = None
    """For early exercise: `auto`, or Juneja and Kalra's `gaussian` (one asset) and `monomial` (several)."""


class ConditionalMonteCarlo(Spec):
    """Integrates part of the randomness in closed form."""

    type: Literal["cmc"] = "cmc"
    condition_on: Annotated[Conditioning, AnySpelling] | None = None
    """Default: the strongest that applies."""
    controls: Controls | None = None
    """Default: all that apply; `[]` for none."""


class NestedConditional(Spec):
    """Prices a stochastic mesh's policy as a cheap policy plus their difference."""

    type: Literal["nested_cmc"] = "nested_cmc"
    scheme: Annotated[Literal["quasi_control", "multilevel"], AnySpelling] | None = None
    """Default: `multilevel` if `mesh_paths` is a list, else `quasi_control`."""
    replications: Replications = "auto"
    """Inner paths wherever two policies disagree."""
    mesh_paths: (
        Annotated[MeshSize | Annotated[list[MeshSize], entries(2, 6)], Shapes("number", "list")] | None
    ) = None
    """The size of the mesh, or the increasing sizes of its levels. Default: by the tolerance."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.mesh_paths, list):
            if self.scheme == "quasi_control":
                raise Fault("mesh_paths", "must be one number for quasi_control; levels are for multilevel")
            if any(finer <= coarser for coarser, finer in pairwise(self.mesh_paths)):
                raise Fault("mesh_paths", "levels must increase")
        return self


class StructuredDatabase(Spec):
    """Samples a stored database of paths, sorted by their payoff at nearby parameters."""

    type: Literal["sdmc"] = "sdmc"
    estimator: Annotated[Literal["auto", "crude", "ucv", "dbc", "strat", "strat_cv"], AnySpelling] = "auto"
    """`auto` is strata with the nominal value and the rank as controls, anchored to a sharp nominal price.
    The others are the paper's estimators."""
    database_size: Annotated[int, Field(strict=True, ge=1024, le=LIMITS.database_size), Whole] | None = None
    """Paths in the database. Default: enough for the tolerance."""
    strata: Annotated[int, Field(strict=True, ge=1, le=LIMITS.strata), Whole] | None = None
    """For `strat`, `strat_cv` and `auto`. Default 32."""


Technique = Annotated[
    Auto
    | Plain
    | ControlVariates
    | ImportanceSampling
    | ConditionalMonteCarlo
    | NestedConditional
    | StructuredDatabase,
    ByType("auto", "plain", "cv", "is", "cmc", "nested_cmc", "sdmc"),
]


class ExercisePolicy(Spec):
    """How the decision to exercise is learned, on other paths than those that price."""

    type: Literal["longstaff_schwartz", "tsitsiklis_van_roy", "mesh"]
    """A regression of the cash flows, a regression of the fitted values, or a stochastic mesh."""
    training_paths: Annotated[int, Field(strict=True, ge=16, le=LIMITS.training_paths), Whole] | None = None
    """For `mesh`, the size of the mesh. Default: by the problem."""
    basis: Annotated[Literal["auto", "polynomial", "gaussian", "andersen_broadie"], AnySpelling] | None = None
    """The regression's functions. `polynomial` is the monomials to second order and the payoff."""
    model: AnyModel | None = None
    """A model to train under, if not the one that prices."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.type == "mesh" and self.basis:
            raise Fault("basis", "a mesh has no basis; leave this out")
        if self.type == "mesh" and (self.training_paths or 0) > LIMITS.mesh_paths:
            raise Fault("training_paths", f"a mesh has at most {LIMITS.mesh_paths} paths")
        return self


Policy = Annotated[ExercisePolicy, ByType("longstaff_schwartz", "tsitsiklis_van_roy", "mesh")]
