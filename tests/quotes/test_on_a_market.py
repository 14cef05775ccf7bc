"""A request on a market gives the bits of its model written out, under the market's own names."""

import copy

import pytest

import quietpath
from tests.chains import HESTON, exact_quotes, forward_of, heston_pricer, on_a_chain
from tests.pricing.test_bad_input import assert_refused
from tests.quotes.test_quoted_sensitivities import difference
from tests.smiles import SKEW, local_volatility
from tests.support import asian, assert_agree, black_scholes, heston, numbers, product

VARIANCE = {name: HESTON[name] for name in ("v0", "kappa", "theta", "xi", "rho")}
MARKET = {
    "valuation_date": "2027-01-04",
    "calendar": "XNYS",
    "rate": 0.03,
    "assets": {
        "SPX": {"spot": 100, "dividend_yield": 0.01, "surface": SKEW, "history": {"2026-12-31": 99}}
        | VARIANCE,
        "NDX": {"spot": 95, "volatility": 0.22, "dividends": [{"time": "2027-06-01", "fraction": 0.01}]},
        "BRK.B": {"spot": 105, "volatility": 0.3, "dividends": [{"time": "3M", "fraction": 0.02}]},
    },
    "correlation": {"SPX": {"NDX": 0.9}, "BRK.B": {"NDX": 0.5}},
}
DATED = {"valuation_date": "2027-01-04", "calendar": "XNYS", "paths": 512}
GEOMETRIC = product("basket", combine="geometric", weights=[0.5, 0.5])


def on_the_market(assets, contract, market=MARKET, **more):
    return {"market": market, "assets": assets, "product": contract, **more}


def bits(result):
    return numbers(result.model_copy(update={"assets": None, "warnings": []}))


def with_asset(name, **fields):
    market = copy.deepcopy(MARKET)
    market["assets"][name] = market["assets"].get(name, {}) | fields
    return market


@pytest.mark.parametrize(
    ("overrides", "model"),
    [
        (None, local_volatility(dividend_yield=0.01)),
        ({"type": "heston", "xi": 0.3}, heston(dividend_yield=0.01) | VARIANCE | {"xi": 0.3}),
        (
            {"type": "Black-Scholes", "volatility": 0.2, "rate": 0.04},
            black_scholes(100, 0.04, dividend_yield=0.01),
        ),
    ],
)
def test_one_asset_has_the_bits_of_its_model(overrides, model):
    result = quietpath.price(on_the_market(["SPX"], asian(100, "monthly"), model=overrides, paths=512))
    assert bits(result) == bits(quietpath.price({"model": model, "product": asian(100, "monthly")} | DATED))
    assert (result.assets, result.market, result.warnings) == (["SPX"], None, [])


def test_several_assets_come_in_the_order_asked_with_their_own_dividends():
    dividends = [{"time": "3M", "fraction": [0.02, 0]}, {"time": "2027-06-01", "fraction": [0, 0.01]}]
    model = black_scholes([105, 95], 0.03, [0.3, 0.22], dividends=dividends, correlation=0.5)
    expected = quietpath.greeks({"model": model, "product": GEOMETRIC} | DATED)
    assert bits(quietpath.greeks(on_the_market(["BRK.B", "NDX"], GEOMETRIC, paths=512))) == bits(expected)


@pytest.mark.parametrize("volatility", [0.22, {"times": [0.5, 2], "values": [0.3, 0.22]}])
def test_an_asset_with_no_smile_joins_one_that_has_a_surface(volatility):
    market = with_asset("NDX", volatility=volatility)
    of_ndx = product("basket", combine="sum", weights=[0, 1])
    together = quietpath.price(on_the_market(["SPX", "NDX"], of_ndx, market))
    assert_agree(
        together.price, quietpath.price(on_the_market(["NDX"], product("vanilla"), market)).price, share=0.005
    )


def test_sensitivities_are_keyed_by_the_market_s_own_paths():
    market = with_asset("B", spot=105, volatility=0.3, forwards={"times": [2], "values": [108]})
    market["correlation"]["NDX"] = {"B": 0.4}
    request = on_the_market(["B", "NDX"], GEOMETRIC, market | {"funding_spread": 0.01}, model={"rate": 0.02})
    found = quietpath.price(request | {"sensitivities": True}).sensitivities
    of_assets = [
        "B.spot",
        "NDX.spot",
        "B.volatility",
        "NDX.volatility",
        "B.forwards.values.0",
        "NDX.dividends.0.fraction",
    ]
    names = [
        *(f"market.assets.{each}" for each in of_assets),
        "market.correlation.NDX.B",
        "market.funding_spread",
        "model.rate",
    ]
    assert set(found) == {*names, "market.assets.NDX.dividend_yield"}
    for name in names:
        assert found[name].value == pytest.approx(difference(request, name, 1e-5), rel=1e-5), name


def test_a_domestic_asset_beside_a_quanto_feels_the_rate():
    market = with_asset("NDX", quanto={"rate": 0.01, "fx_volatility": 0.1, "correlation": -0.3})
    request = on_the_market(["BRK.B", "NDX"], GEOMETRIC, market)
    result = quietpath.greeks(request | {"sensitivities": True})
    expected = pytest.approx(difference(request, "market.rate", 1e-5), rel=1e-5)
    assert (result.greeks.rho.value, result.sensitivities["market.rate"].value) == (expected, expected)
    assert not [name for name in result.sensitivities if "BRK.B.quanto" in name]


def test_a_chain_gives_its_forwards_to_a_model_with_no_surface():
    chain = on_a_chain(exact_quotes(heston_pricer(HESTON), days=(365,), count=5))["surface"]
    market = {"rate": HESTON["rate"], "assets": {"X": {"spot": 100, "surface": chain, "volatility": 0}}}
    request = on_the_market(None, product("vanilla", strike=50), market, model={"type": "black_scholes"})
    result = quietpath.price(request | {"sensitivities": True})
    assert result.price.value == pytest.approx(
        (forward_of(HESTON, 1) - 50) * 2.718281828459045 ** -HESTON["rate"]
    )
    name = "market.assets.X.surface.quotes.4.price"
    assert result.sensitivities[name].value == pytest.approx(difference(request, name, 2e-4), rel=1e-3)


def test_a_chain_that_overrides_a_market_gives_its_forwards():
    model = on_a_chain(exact_quotes(heston_pricer(HESTON), days=(365,), count=5))
    market = {"rate": model["rate"], "assets": {"X": {"spot": 100, "volatility": 0.2}}}
    request = on_the_market(None, product("vanilla"), market, model={"surface": model["surface"]})
    assert (
        quietpath.price(request).price
        == quietpath.price({"model": model, "product": product("vanilla")}).price
    )


def test_an_asset_with_no_surface_has_nothing_to_fit():
    with pytest.raises(quietpath.InvalidRequestError, match=r"market\.assets\.NDX\.surface: is required"):
        quietpath.calibrate({"market": MARKET, "assets": ["SPX", "NDX"]})


def test_a_portfolio_names_its_assets_and_needs_only_the_pairs_that_it_holds():
    market = with_asset("SPX", surface=None, volatility=0.2)
    positions = [
        {"assets": ["NDX", "SPX"], "product": GEOMETRIC},
        {"assets": ["BRK.B", "NDX"], "product": GEOMETRIC},
    ]
    scenarios = [{"spot": {"SPX": -0.1}}]
    result = quietpath.portfolio(
        {"market": market, "positions": positions, "scenarios": scenarios, "greeks": ["delta"]}
    )
    assert (result.assets, result.positions[1].assets) == (["NDX", "SPX", "BRK.B"], ["BRK.B", "NDX"])

    def alone(position, market=market):
        return quietpath.greeks({"market": market} | position)

    assert result.price.value == pytest.approx(sum(alone(each).price.value for each in positions))
    assert result.greeks.delta[2].value == pytest.approx(alone(positions[1]).greeks.delta[0].value)
    after = alone(positions[0], with_asset("SPX", surface=None, volatility=0.2, spot=90)).price.value
    assert result.scenarios[0].change.value == pytest.approx(after - alone(positions[0]).price.value)


def test_a_market_s_labels_are_echoed_and_its_quotes_are_calibrated_by_name():
    labelled = MARKET | {"name": "eod", "version": 3}
    assert quietpath.price(on_the_market(["NDX"], product("vanilla"), labelled)).market.version == 3
    found = quietpath.calibrate(
        {"market": labelled, "assets": ["SPX"], "model": {"type": "heston", "kappa": 2}}
    )
    assert (found.quotes[0].asset, found.market.name, found.model["kappa"]) == ("SPX", "eod", 2)
    assert found.model["xi"] != VARIANCE["xi"] and found.rms_error < 0.005


def test_a_warning_names_the_market_s_field():
    [warning] = quietpath.price(on_the_market(["SPX"], product("vanilla", maturity=2))).warnings
    assert warning.startswith("market.assets.SPX.surface is extrapolated")


CURVE_AND_CASH = {"volatility": {"times": [1], "values": [0.2]}, "dividends": [{"time": 0.5, "amount": 1}]}
STALE = SKEW | {"volatilities": [[0.4] * 6, [0.12] * 6]}


@pytest.mark.parametrize(
    ("request_", "field", "words"),
    [
        (on_the_market(["SPX"], asian(), "eod"), "market", "only a service"),
        (on_the_market(["SPY"], asian()), "assets.0", "not among"),
        (on_the_market(None, asian()), "assets", "required"),
        (on_the_market(["SPX", "SPX"], GEOMETRIC), "assets.1", "twice"),
        (on_the_market(["SPX", "BRK.B"], GEOMETRIC), "market.correlation.SPX.BRK.B", "required"),
        (
            on_the_market(["NDX"], asian(), model={"type": "heston"}),
            "market.assets.NDX.v0",
            "required by heston",
        ),
        (on_the_market(["SPX", "NDX"], GEOMETRIC, model={"type": "merton"}), "assets", "one asset"),
        (
            on_the_market(["SPX", "NDX"], GEOMETRIC, with_asset("NDX", **CURVE_AND_CASH)),
            "market.assets.NDX.volatility",
            "give a surface",
        ),
        (on_the_market(["SPX"], asian(), model={"spt": 1}), "model.spt", "spot"),
        (on_the_market(["SPX"], asian(), with_asset("NDX", vol=1)), "market.assets.NDX.vol", "volatility"),
        (
            on_the_market(["SPX"], asian(), with_asset("SPX", surface=STALE)),
            "market.assets.SPX.surface.volatilities.1.1",
            "stale",
        ),
        (
            on_the_market(["SPX"], asian(), MARKET | {"correlation": {"SPX": {"DAX": 0.5}}}),
            "market.correlation.SPX.DAX",
            "among",
        ),
        ({"model": black_scholes(), "assets": ["SPX"], "product": asian()}, "assets", "add market"),
    ],
)
def test_a_fault_is_named_in_the_market(request_, field, words):
    assert_refused(request_, field, words)


def test_a_model_that_cannot_take_a_quanto_refuses_it():
    market = with_asset("SPX", quanto={"rate": 0.01, "fx_volatility": 0.1, "correlation": -0.3})
    assert_refused(
        on_the_market(["SPX"], asian(), market, model={"type": "heston"}), "market.assets.SPX.quanto", "only"
    )
