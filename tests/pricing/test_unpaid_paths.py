"""A sweep leaves out the paths that pay nothing, where a product says that nothing moves them."""

import pytest

import quietpath
from quietpath.risk import adjoint_rows
from tests.pricing.test_intervals import barrier
from tests.smiles import local_volatility
from tests.support import asian, assert_near, black_scholes, heston, price, product
from tests.sweep.grid import backward_induction
from tests.sweep.scenario import true_values

WITH_A_DIVIDEND = black_scholes(rate=0.03, dividends=[{"time": 0.4, "amount": 1}])
MODELS = {"dividend": WITH_A_DIVIDEND, "local": local_volatility(), "heston": heston()}
FOR_ITS_REBATE = barrier("call", 120, 1, 125, "out", 12, rebate=10)
CONTRACTS = {
    "call": product("vanilla", strike=120),
    "digital": product("digital", strike=120),
    "asian": asian(115, 6),
    "lookback": product("lookback", strike=135, monitoring=6),
    "knock-out": barrier("call", 100, 1, 125, "out", 12),
    "knock-out with a rebate": FOR_ITS_REBATE,
    "continuous knock-out": barrier("call", 100, 1, 125, "out"),
    "continuous knock-out with a rebate": barrier("call", 120, 1, 150, "out", rebate=10),
    "knock-in": barrier("put", 100, 1, 80, "in", 12),
}


@pytest.mark.parametrize("contract", CONTRACTS.values(), ids=CONTRACTS)
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_leaving_them_out_changes_no_greek(model, contract, monkeypatch):
    def swept(few_pay):
        monkeypatch.setattr(adjoint_rows, "_FEW_PAY", few_pay)
        options = {"technique": "plain", "paths": 1024, "steps_per_year": 12, "cache": "off"}
        greeks = price(model, contract, greeks=["delta", "vega", "rho"], **options).greeks
        return [greeks.delta.value, greeks.vega.value, greeks.rho.value]

    assert swept(1.0) == pytest.approx(swept(0.0), rel=1e-6)


def test_a_path_that_nearly_had_the_rebate_counts_in_the_greeks():
    request = {"model": WITH_A_DIVIDEND, "product": FOR_ITS_REBATE}
    options = {"technique": "plain", "paths": 65_536, "greeks": ["delta", "vega"]}
    greeks, truth = quietpath.price(request | options).greeks, true_values(request, backward_induction)
    assert greeks.delta.method == "adjoint"
    assert_near(greeks.delta, *truth["delta"])
    assert_near(greeks.vega, *truth["vega"])
