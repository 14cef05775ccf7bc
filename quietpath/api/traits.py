"""What a model or a product may declare about itself. Techniques ask for these, never for a name.

Each trait is a promise on which some formula rests. A schema has none unless it says so, and a contract
with none gets what is valid for anything.
"""

from enum import Enum, auto
from typing import Any, ClassVar

from quietpath.api.fields import Spec


class _Trait(Enum):
    __hash__ = object.__hash__  # an Enum's own is written in Python, and a request asks hundreds of times


class ModelTrait(_Trait):
    SCALE_FREE = auto()
    """Multiplying the spots, the cash dividends and any strikes by a number multiplies every path by it."""
    DETERMINISTIC_RATES = auto()
    """Every path has the same discount factors."""
    DIFFUSION = auto()
    """Each spot is driven by a Brownian motion that is linear in the draws, so a Black-Scholes proxy can
    follow it. A conditionally Gaussian model of one asset need not say so."""
    SPOTS_ARE_THE_STATE = auto()
    """It has no factors, and each spot's step has a known law given its own level."""
    CONDITIONALLY_GAUSSIAN = auto()
    """Given the whole path of a factor, which the spot does not move, the log spot's steps are independent
    normals. That each step is normal given the past, as under local volatility, is not enough."""
    LOGNORMAL = auto()
    """Conditionally Gaussian, with no factor to condition on."""
    INDEPENDENT_INCREMENTS = auto()
    """The log spots' steps are independent of the past, and each is a known mixture of normals."""
    SQUARE_ROOT_FACTOR = auto()
    """The state holds one factor beside the spot, and it is a square-root process."""
    STOCHASTIC_VARIANCE = auto()
    """A factor is the spot's variance."""
    JOINTLY_GAUSSIAN = auto()
    """Its several spots have factors, each with controls. Given the paths of all those, the log spots' steps
    are independent of the past and jointly normal."""
    JUMPS = auto()
    """A factor is the spot's jumps."""
    STOCHASTIC_RATE = auto()
    """A factor is the short rate."""
    ADJOINT = auto()
    """It can run its steps backwards, and pull derivatives in its paths back to its own terms."""


class ProductTrait(_Trait):
    OPTION = auto()
    """Never pays less than nothing, has no early exercise, and can say how near the money a path came.
    It has the control claims `underlying` and `european`."""
    LIPSCHITZ = auto()
    """What it pays moves no faster than the path does: it has kinks at worst, and no jumps."""
    PATHWISE = auto()
    """It can differentiate its payoff along a path."""
    ADJOINT = auto()
    """It can seed a reverse sweep with derivatives whose mean is that of its price, even where it jumps."""
    TERMINAL_SPOT = auto()
    """It depends on nothing but one spot at maturity."""
    VANILLA_PAYOFF = auto()
    """Its payoff has the kink of its `european` control."""
    LOGNORMAL_UNDERLYING = auto()
    """Its underlying and strike are products of powers of spots, so Black's formula prices it wherever
    the log spots are jointly normal."""
    POSITIVE_SUM = auto()
    """It is a call or put, with a fixed strike, on a sum of spots with no negative weight."""
    AVERAGE_STRIKE = auto()
    """It is a call or put on the last spot, struck at an average."""
    GEOMETRIC_CONTROL = auto()
    """It has the control claim `geometric`: the same option on a geometric mean."""
    LAST_STEP = auto()
    """Given all the steps but the last that matters, it is an option on one lognormal."""
    BRIDGED = auto()
    """It takes account of what the spot does between the nodes of the time grid."""
    BARRIER = auto()
    """It is a call or put that one level of the spot knocks in or out."""
    REVERSE_KNOCK_OUT = auto()
    """Its barrier knocks out the very paths that would pay most."""
    BREACHED = auto()
    """Its barrier has been hit already."""

    EXTREME_AT_MATURITY = auto()
    """It is a call or put, with a fixed strike, on the largest or smallest weighted spot at maturity."""
    SCRIPTED = auto()
    """It is a program in the payoff language, whose dates, payments and variables can be read."""
    THRESHOLDS = auto()
    """As all the spots move together, its code turns at known points, which decide where it stops."""

    INTRINSIC_EXERCISE = auto()
    """It pays nothing until it is exercised, and then (sign x (underlying - strike))+, where the strike
    is fixed and the underlying depends on that day's spots alone. The traits below describe that payoff."""
    CONVEX = auto()
    """It is convex in the spots."""
    ON_ONE_SPOT = auto()
    """The underlying is a positive multiple of one spot."""
    ON_GEOMETRIC = auto()
    """The underlying is a positive multiple of a product of powers of the spots."""
    ON_SUM = auto()
    ON_MAXIMUM = auto()
    ON_MINIMUM = auto()


class Declaring(Spec):
    """A schema that makes promises. They are not inherited, since an extension may well break them."""

    promises: ClassVar[dict[str, Any]] = {}  # by attribute, each with the value that promises nothing

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, nothing in cls.promises.items():
            if name not in vars(cls):
                setattr(cls, name, nothing)
