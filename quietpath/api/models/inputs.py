"""A model's market inputs: the numbers in which `sensitivities` differentiates the price."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from quietpath.api.fields import Curve
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.market_fields import Forwards
from quietpath.api.models.quantities import OWN_CORRELATION, RATE, Quantity, Role

Path = tuple[str | int, ...]


_OF_A_DIVIDEND = {"amount": Quantity(Role.CASH, least=0), "fraction": Quantity(Role.FRACTION, 0, 1)}
_OF_A_QUANTO = {"rate": RATE, "fx_volatility": Quantity(least=0, usual=0.1), "correlation": OWN_CORRELATION}
_OF_TWO_ASSETS, _QUOTE = Quantity(Role.CORRELATION, -1, 1), Quantity(Role.QUOTE, least=0, usual=0.01)


class Input(NamedTuple):
    path: Path  # within the model
    value: float
    quantity: Quantity

    @property
    def name(self) -> str:
        return ".".join(map(str, ("model", *self.path)))

    @property
    def role(self) -> Role:
        return self.quantity.role

    @property
    def bucket_of(self) -> Path | None:
        """Return the path of the curve or surface of which this is a pillar or a quote, or else None."""
        if self.role is Role.QUOTE:
            return self.path[:-2]
        return self.path[:-1] if "values" in self.path else None

    @property
    def quote(self) -> tuple[int, int, int]:
        """Return the asset, row and column of an input that is a volatility on a surface."""
        *asset, row, column = [part for part in self.path if isinstance(part, int)]
        return sum(asset), row, column


def market_inputs(spec: ModelSpec) -> list[Input]:
    """Return every market input of the model.

    A correlation matrix gives its entries above the diagonal. A missing quote is not an input.
    """
    found: list[Input] = []
    for name, quantity in spec.market_inputs.items():
        found += numbers_in((name,), getattr(spec, name), quantity)
    if spec.assets > 1:
        found += _correlations(getattr(spec, "correlation", None))
    for index, dividend in enumerate(spec.dividend_schedule):
        for name, quantity in _OF_A_DIVIDEND.items():
            found += numbers_in(("dividends", index, name), getattr(dividend, name), quantity)
    for name, value in spec.quanto_terms or ():
        found += numbers_in(("quanto", name), value, _OF_A_QUANTO[name])
    for field, surface in spec.surfaces.items():
        path = tuple(int(part) if part.isdigit() else part for part in field.split("."))
        found += numbers_in((*path, "volatilities"), surface.volatilities, _QUOTE)
    return found


def numbers_in(path: Path, given: Any, quantity: Quantity) -> Iterator[Input]:
    """Yield each number of a field, which may be a curve or a list."""
    if isinstance(given, Curve | Forwards):
        name = "values" if given.values else "discount_factors"
        yield from numbers_in((*path, name), getattr(given, name), quantity)
    elif isinstance(given, list):
        for index, each in enumerate(given):
            yield from numbers_in((*path, index), each, quantity)
    elif given is not None:
        yield Input(path, given, quantity)


def _correlations(given: float | list[list[float]] | None) -> list[Input]:
    if not isinstance(given, list):
        return [Input(("correlation",), given or 0.0, _OF_TWO_ASSETS)]
    pairs = ((i, j) for i in range(len(given)) for j in range(i + 1, len(given)))
    return [Input(("correlation", i, j), given[i][j], _OF_TWO_ASSETS) for i, j in pairs]


def with_input_moved(spec: ModelSpec, moved: Input, amount: float) -> ModelSpec:
    """Return the model with one input moved by `amount`, without validating it.

    A correlation moves together with its mirror image in the matrix.
    """
    spec = with_number(spec, moved.path, moved.value + amount)
    if moved.role is Role.CORRELATION and len(moved.path) > 1:
        name, i, j = moved.path
        spec = with_number(spec, (name, j, i), moved.value + amount)
    return spec


def with_number(holder: Any, path: Path, number: float) -> Any:
    """Return a copy of a part of a request, with the number at a path in it replaced."""
    if not path:
        return number
    first, rest = path[0], path[1:]
    if isinstance(first, int):
        return [*holder[:first], with_number(holder[first], rest, number), *holder[first + 1 :]]
    assert isinstance(holder, BaseModel)
    return holder.model_copy(update={first: with_number(getattr(holder, first), rest, number)})
