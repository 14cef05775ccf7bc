"""Which technique serves which model and product. Validation, `auto` and /capabilities read this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from quietpath.spec import techniques
from quietpath.spec.errors import InvalidRequestError
from quietpath.spec.products import Asian, Basket
from quietpath.spec.requests import PriceRequest, Request, Sampler
from quietpath.spec.techniques import Technique
from quietpath.spec.timeline import Timeline, build_timeline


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
    def early(self) -> bool:
        return self.request.product.style != "european"

    @property
    def pays_cash(self) -> bool:
        return bool(self.timeline.market.dividend_amounts.any())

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
}

TECHNIQUES: dict[str, Rule] = {
    "plain": lambda case: not case.early,
    "cv": lambda case: not case.early,
}

SAMPLERS: dict[str, tuple[Sampler, ...]] = dict.fromkeys(TECHNIQUES, ("pseudo", "antithetic"))


def served(table: dict[str, Rule], case: Case) -> list[str]:
    return [name for name, rule in table.items() if rule(case)]


def require(field: str, name: str, allowed: Sequence[str], subject: object) -> None:
    if name not in allowed:
        advice = f"use {' or '.join(allowed)}" if allowed else "leave this out"
        raise InvalidRequestError.at(field, f"{name} does not serve {subject}; {advice}")


def choose(request: PriceRequest, timeline: Timeline) -> tuple[Technique, Sampler]:
    """The technique with every option filled in, and the sampler; or a refusal that says what would work."""
    case, technique = Case(request, timeline), request.technique
    if isinstance(technique, techniques.Auto):
        technique = techniques.ControlVariates()
    require("technique", technique.type, served(TECHNIQUES, case), case)
    sampler = request.sampler or "pseudo"
    require("sampler", sampler, SAMPLERS[technique.type], technique.type)
    if isinstance(technique, techniques.ControlVariates):
        for name in technique.controls or []:
            require("technique.controls", name, served(CONTROLS, case), case)
        controls = served(CONTROLS, case) if technique.controls is None else technique.controls
        technique = technique.model_copy(update={"controls": controls})
    return technique, sampler


def check_supported(request: Request) -> None:
    timeline = build_timeline(request)
    if isinstance(request, PriceRequest):
        choose(request, timeline)
