"""Admitting a calibration. Its quotes are resolved and screened at once, to refuse bad ones soon."""

from dataclasses import dataclass
from typing import Any

from quietpath.api.calibration import PARAMETERS, CalibrateRequest
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Spec
from quietpath.api.models import MODELS, AnyModel
from quietpath.api.models.base import of_asset
from quietpath.api.models.market_data import read_market
from quietpath.api.parsing import validate
from quietpath.market.market import Market
from quietpath.quotes.models import ResolvedModel
from quietpath.quotes.on_a_market import Lookup, no_kept_markets
from quietpath.quotes.requests import Origin, written_request

_ANY_PARAMETER = 0.1  # which is within the range of each, and stands for one that is still to be fitted


class _Fitted(Spec):
    model: AnyModel


@dataclass(frozen=True)
class QuotesToFit:
    request: CalibrateRequest
    model: ResolvedModel
    market: Market  # with the screened surfaces
    origin: Origin

    def held(self, asset: int) -> dict[str, float]:
        """Return the parameters that are given for an asset."""
        model = self.request.model
        given = {name: of_asset(getattr(model, name), asset) for name in PARAMETERS[model.type]}
        return {name: value for name, value in given.items() if value is not None}

    def as_model(self, parameters: list[dict[str, float]], **changes: Any) -> dict[str, Any]:
        """Return the plain model as JSON with each asset's parameters, or raise if /price would."""
        plain, names = self.model.plain, PARAMETERS[self.request.model.type]
        fields = (
            plain.model_dump(mode="json", exclude_none=True, exclude={"surface"} if names else None) | changes
        )
        for name in names:
            by_asset = [each[name] for each in parameters]
            fields[name] = by_asset if plain.assets > 1 else by_asset[0]
        model = validate({"model": fields}, _Fitted).model
        return model.model_dump(mode="json", exclude_none=True)


def admitted_calibration(
    data: Any, lookup: Lookup = no_kept_markets, is_checked: bool = False
) -> QuotesToFit:
    """Validate `data`, and return its quotes if a model can be fitted to them."""
    request, origin = written_request(data, CalibrateRequest, lookup, is_checked, needs_surfaces=True)
    [schema] = [each for each in MODELS if each.model_fields["type"].default == request.model.type]
    if request.model.assets > 1 and "several assets" not in schema.specimens:
        message = f"has {request.model.assets} entries, but {request.model.type} takes one asset"
        raise InvalidRequestError.at("assets" if origin.market else "model.spot", message)
    with origin.renaming():
        model = ResolvedModel.of(request.model, request.read_calendar(), "model")
    origin = Origin(origin.written or request.as_json(), origin.market, model)
    with origin.renaming():
        quotes = QuotesToFit(
            request, model, read_market(model.plain, request.read_calendar(), 0.0, "model"), origin
        )
        any_parameters = dict.fromkeys(PARAMETERS[request.model.type], _ANY_PARAMETER)
        quotes.as_model([any_parameters | quotes.held(asset) for asset in range(request.model.assets)])
    return quotes
