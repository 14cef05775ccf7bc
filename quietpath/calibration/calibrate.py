"""One calibration, from its screened quotes to its reply."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quietpath.api.calibration import PARAMETERS, Calibration, ForwardPrices
from quietpath.api.errors import InvalidRequestError
from quietpath.calibration import parameters
from quietpath.calibration.report import AssetFit, quotes_of
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import ImpliedSurface, dropped_warning
from quietpath.models.calibrations import Calibrations
from quietpath.models.smile.fitted_surface import FittedSurface
from quietpath.numerics.threads import one_thread
from quietpath.quotes.calibration import QuotesToFit


def out_of_time_in_a_fit(quotes: QuotesToFit) -> InvalidRequestError:
    message = f"{quotes.request.max_seconds:g} s ran out before the fit was done; allow more"
    return InvalidRequestError.at("max_seconds", message)


def calibrate(quotes: QuotesToFit, calibrations: Calibrations, checkpoint: Callable[[], None]) -> Calibration:
    """Fit each asset's surface. `checkpoint` raises once the time has run out."""
    origin, assets = quotes.origin, range(quotes.request.model.assets)
    names = origin.market.source.names if origin.market else None
    with one_thread(), origin.renaming():
        fits = [_fit(quotes, asset, calibrations, checkpoint) for asset in assets]
        changes = _with_no_cash_dividends(quotes) if fits[0].parameters else {}
        model = quotes.as_model([each.parameters for each in fits], **changes)
    listed = [
        quote
        for asset, fit in enumerate(fits)
        for quote in quotes_of(quotes.model, asset, fit, names[asset] if names else asset)
    ]
    misses = [
        each.fitted - each.market for each in listed if not each.dropped and each.fitted and each.market
    ]
    forwards = [
        ForwardPrices(times=fit.quotes.expiries.tolist(), values=curve.at(fit.quotes.expiries).tolist())
        for fit, curve in zip(fits, quotes.market.forwards, strict=True)
    ]
    warnings = [*quotes.market.warnings, *(warning for each in fits for warning in each.warnings)]
    if changes:
        warnings.append(
            "The fitted model has model.dividends as fractions of the spot, with the same forwards."
        )
    return Calibration(
        model=model,
        quotes=listed,
        forwards=forwards if len(forwards) > 1 else forwards[0],
        rms_error=float(np.sqrt(np.mean(np.square(misses)))),
        assets=names,
        market=origin.market.version if origin.market else None,
        warnings=origin.warnings(warnings),
    )


def _fit(
    quotes: QuotesToFit, asset: int, calibrations: Calibrations, checkpoint: Callable[[], None]
) -> AssetFit:
    """Return one asset's fit. Where quotes have spreads, a local volatility first shows which are stale."""
    given, forward = quotes.market.surfaces[asset], quotes.market.forwards[asset]
    assert isinstance(given, ImpliedSurface)
    names = PARAMETERS[quotes.request.model.type]
    if not names or given.spreads.any():
        smooth = FittedSurface(given, forward, 0.0, calibrations)
        given = smooth.quotes
    if not names:
        return AssetFit(given, smooth.fitted["checked"], {}, smooth.warnings())
    found = parameters.fit(given, forward, names, quotes.held(asset), checkpoint)
    warnings = dropped_warning(given.dropped) + [
        f"The fit left {name} at the end of its range. Give it, to hold it elsewhere."
        for name in found.at_a_limit
    ]
    return AssetFit(given, found.volatilities, found.parameters, warnings)


def _with_no_cash_dividends(quotes: QuotesToFit) -> dict[str, Any]:
    """Return dividends that are all fractions and give the same forwards, if the model has any cash ones.

    Fourier prices are those of a spot that never drops by an amount, and the model must be the one fitted.
    """
    schedule, curves = quotes.model.plain.dividend_schedule, quotes.market.forwards
    times = curves[0].dividends.times
    if not curves[0].dividends.amounts.any():
        return {}
    fractions = np.transpose([_as_fractions(each) for each in curves])
    written = [each.model_dump(mode="json")["time"] for each in schedule[len(schedule) - times.size :]]
    by_asset = fractions if len(curves) > 1 else fractions[:, 0]
    return {
        "dividends": [
            {"time": time, "fraction": own.tolist()} for time, own in zip(written, by_asset, strict=True)
        ]
    }


def _as_fractions(curve: ForwardCurve) -> np.ndarray:
    dividends = curve.dividends
    left = np.append(1.0, curve.share_left(dividends.times))
    return 1 - left[1:] / left[:-1] * (1 - dividends.fractions[:, curve.asset])
