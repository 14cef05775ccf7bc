"""Which technique serves which model and product. Validation, `auto` and /capabilities read this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from quietpath.spec.errors import InvalidRequestError
from quietpath.spec.products import Asian, Basket
from quietpath.spec.requests import Request, Sampler
from quietpath.spec.timeline import Timeline


@dataclass(frozen=True)
class Case:
    """What decides the techniques that can price a request."""

    request: Request
    timeline: Timeline

    def __str__(self) -> str:
        product = self.request.product
        kind = f"{product.combine} basket" if isinstance(product, Basket) else product.type
        style = f"{product.style} " if self.early else ""
        return f"this {style}{kind} under {self.model}" + (" with cash dividends" if self.pays_cash else "")

    @property
    def model(self) -> str:
        return self.request.model.type

    @property
    def product(self) -> str:
        return self.request.product.type

    @property
    def assets(self) -> int:
        return self.request.model.assets

    @property
    def combine(self) -> str | None:
        return self.request.product.combine if isinstance(self.request.product, Basket) else None

    @property
    def early(self) -> bool:
        return self.request.product.style != "european"

    @property
    def pays_cash(self) -> bool:
        return bool(self.timeline.market.dividend_amounts.any())

    @property
    def has_factor(self) -> bool:
        return self.model != "black_scholes"

    @property
    def continuous(self) -> bool:
        return self.timeline.continuous

    @property
    def lognormal(self) -> bool:
        """Whether it is a European option on something lognormal, given the model's factor."""
        geometric = "geometric" in (self.combine, vars(self.request.product).get("average"))
        return not self.early and (geometric or self.product in ("vanilla", "digital"))

    @property
    def differentiable(self) -> bool:
        """Whether the payoff has pathwise derivatives in closed form."""
        smooth = self.product not in ("digital", "barrier") and not self.continuous
        return smooth and not (self.has_factor or self.pays_cash)

    @property
    def has_geometric_direction(self) -> bool:
        if self.early or self.pays_cash or not self.has_geometric_twin or self.combine in ("max", "min"):
            return False
        return self.lognormal or self.request.product.strike != "floating"

    @property
    def has_geometric_twin(self) -> bool:
        product = self.request.product
        if isinstance(product, Basket):
            return product.combine == "geometric" or min(product.weights or [0]) >= 0
        return isinstance(product, Asian)


Rule = Callable[[Case], bool]

CONTROLS: dict[str, Rule] = {
    "underlying": lambda case: not case.early,
    "european": lambda case: not case.early,
    "geometric": lambda case: not case.early and case.has_geometric_twin,
    "black_scholes": lambda case: not case.early and case.has_factor,
    "factor": lambda case: not case.early and case.has_factor,
    "martingale": lambda case: case.early,
}

CONDITIONINGS: dict[str, Rule] = {  # the strongest first
    "variance_path": lambda case: case.model == "heston" and case.lognormal,
    "jumps": lambda case: case.model == "merton" and case.lognormal,
    "rate_path": lambda case: case.model == "black_scholes_cir" and case.lognormal,
    "geometric": lambda case: case.has_geometric_direction,
    "survival": lambda case: case.product == "barrier",
    "last_step": lambda case: (
        not case.early and case.product not in ("basket", "barrier") and not case.continuous
    ),
}


def conditional_controls(condition_on: str, case: Case) -> list[str]:
    """The controls whose mean is known given the same information."""
    if condition_on == "survival":
        return served(CONTROLS, case)
    names = ["underlying", "factor"] + ["european", "geometric"] * (condition_on == "last_step")
    return [name for name in served(CONTROLS, case) if name in names and not case.pays_cash]


DRIFTS: dict[str, Rule] = {
    "auto": lambda case: True,
    "adaptive": lambda case: case.differentiable,
}

_FEW_ASSETS = 10  # the papers' bases grow as the square of the assets
MARTINGALE_BASES: dict[str, Rule] = {
    "auto": lambda case: case.early,
    "gaussian": lambda case: case.early and case.assets == 1,
    "hermite": lambda case: case.early and 1 < case.assets <= _FEW_ASSETS,
}
TILT_BASES: dict[str, Rule] = {
    "auto": MARTINGALE_BASES["auto"],
    "gaussian": MARTINGALE_BASES["gaussian"],
    "monomial": MARTINGALE_BASES["hermite"],
}
POLICY_BASES: dict[str, Rule] = {
    "auto": lambda case: True,
    "polynomial": lambda case: case.assets <= 2 * _FEW_ASSETS,
    "gaussian": lambda case: case.assets == 1,
    "andersen_broadie": lambda case: case.assets > 1 and case.combine == "max",
}
POLICIES: dict[str, Rule] = {
    "longstaff_schwartz": lambda case: case.early,
    "tsitsiklis_van_roy": lambda case: case.early,
    "mesh": lambda case: case.early and not case.has_factor,
}

TECHNIQUES: dict[str, Rule] = {
    "plain": lambda case: True,
    "cv": lambda case: True,
    "is": lambda case: True,
    "cmc": lambda case: bool(served(CONDITIONINGS, case)),
    "nested_cmc": POLICIES["mesh"],
    "sdmc": lambda case: not case.early,
}

SAMPLERS: dict[str, tuple[Sampler, ...]] = dict.fromkeys(TECHNIQUES, ("pseudo", "antithetic", "sobol"))
SAMPLERS["sdmc"] = SAMPLERS["nested_cmc"] = ("pseudo",)


def served(table: dict[str, Rule], case: Case) -> list[str]:
    return [name for name, rule in table.items() if rule(case)]


def require(field: str, name: str, allowed: Sequence[str], subject: object) -> None:
    if name not in allowed:
        advice = f"use {' or '.join(allowed)}" if allowed else "leave this out"
        raise InvalidRequestError.at(field, f"{name} does not serve {subject}; {advice}")
