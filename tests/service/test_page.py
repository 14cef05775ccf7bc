"""The page, as a user works it in a browser."""

import csv
import functools
import json
import os
import re
import shutil
from math import exp, log
from pathlib import Path
from statistics import NormalDist

import pytest
from playwright.sync_api import expect, sync_playwright

import quietpath
from quietpath.api.limits import LIMITS
from tests.markets import chain
from tests.processes import eventually
from tests.smiles import local_volatility

BROWSER = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
pytestmark = pytest.mark.skipif(not BROWSER, reason="no browser: install chromium, or set CHROMIUM to one")
# Every wait is for an event. This limit only ends a test that has hung.
PATIENCE_SECONDS = 120
expect.set_options(timeout=1000 * PATIENCE_SECONDS)

MODEL = {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2}
CALL = {"type": "vanilla", "option": "call", "strike": 100, "maturity": 1}
NORMAL = NormalDist()
CURVES = {
    "rate": {"times": [1], "discount_factors": [0.96]},
    "forwards": {"times": [1], "values": [103]},
    "funding_spread": 0.01,
}
BY_MONEYNESS = {"times": [1], "moneyness": [0.9, 1, 1.1], "volatilities": [[0.22, 0.2, 0.19]]}
BY_DELTA = {"kind": "delta", "times": [1], "atm": [0.2], "rr25": [-0.01], "bf25": [0.004]}
FX_CONVENTIONS = {"delta": "spot", "premium_adjusted": False, "butterfly": "smile"}
QUOTED = {
    "curves": {"model": MODEL | CURVES},
    "moneyness": {"model": local_volatility(BY_MONEYNESS)},
    "delta": {"model": local_volatility(BY_DELTA | FX_CONVENTIONS)},
    "prices": {"model": local_volatility(chain(1, 5))},
    "market": {"market": {"rate": 0.05, "assets": {"SPX": {"spot": 100, "volatility": 0.2}}}},
}


def black_scholes(spot, strike=100):
    """The value and delta of a call of one year under MODEL, and its probability of ending in the money."""
    d2 = (log(spot / strike) + 0.05) / 0.2 - 0.1
    delta, probability = NORMAL.cdf(d2 + 0.2), NORMAL.cdf(d2)
    return spot * delta - strike * exp(-0.05) * probability, delta, probability


def without_time_limit(route):
    """Lift the seconds that the page allows a run, so that a slow machine gives the same result."""
    body = route.request.post_data_json
    for request in body.get("requests", [body]):
        request["max_seconds"] = LIMITS.max_seconds
    route.continue_(post_data=body)


@pytest.fixture(scope="module")
def tab():
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE).new_page()
        tab.set_default_timeout(1000 * PATIENCE_SECONDS)
        tab.route(re.compile(r"/(price|batch)\?"), without_time_limit)
        yield tab


@pytest.fixture
def page(tab, service):
    """The page afresh. It may raise no error, break no rule of its policy and call no other host."""
    trouble = []
    listeners = {
        "pageerror": lambda error: trouble.append(error),
        "console": lambda message: "Content Security" in message.text and trouble.append(message.text),
        "request": lambda request: service.url in request.url or trouble.append(request.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    tab.set_viewport_size({"width": 1280, "height": 1200})
    tab.goto(service.url)
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not trouble


def field(page, path):
    return page.locator(f'[id="{path}"]')


def enter(page, request):
    page.fill("#request", json.dumps(request))


def request_of(page):
    return json.loads(page.input_value("#request"))


def fill(page, texts):
    for path, text in texts.items():
        field(page, path).fill(text)


def remark(page, path):
    return page.inner_text(f'[id="{path}"] + .remark')


def faults(page):
    """Return what the page says against each field, by the field's path."""
    return dict(text.split(" ", 1) for text in page.locator("#output .error").all_inner_texts())


def ended(page, panel="#output"):
    page.wait_for_selector(f'{panel}[aria-busy="false"]')


def press(page, button):
    page.click(button)
    ended(page)


def number(text):
    return float(text.split("±")[0].replace(",", "").removesuffix("%"))


def headline(page):
    return number(page.inner_text("#output .headline"))


def rows(page, within):
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return page.locator(f"{within} tbody tr").evaluate_all(cells)


def ladder(page):
    """The value and the first delta at each spot."""
    return {number(row[0]): (number(row[1]), number(row[3])) for row in rows(page, ".ladder")}


def read_off(chart):
    """The dots of a chart, as a reader would take them from its axes."""

    def axis(ticks, coordinate, offset):
        marks = f"ticks => ticks.map(tick => [+tick.getAttribute('{coordinate}'), tick.textContent])"
        (start, low), *_, (end, high) = chart.locator(ticks).evaluate_all(marks)
        slope = (number(high) - number(low)) / (end - start)
        return lambda place: number(low) + slope * (place + offset - start)

    chart.locator("svg").wait_for()
    across, up = axis(".x-tick", "x", 0), axis(".y-tick", "y", 4)  # a label sits a little below its line
    centres = "dots => dots.map(dot => [dot.cx.baseVal.value, dot.cy.baseVal.value])"
    return [(across(x), up(y)) for x, y in chart.locator(".dot").evaluate_all(centres)]


def test_the_form_writes_a_request_that_prices(page):
    field(page, "product.type").select_option("vanilla")
    fill(page, {"model.spot": "100", "model.volatility": "20", "product.strike": "100"})
    field(page, "product.maturity").fill("12M")
    page.check("[value=delta]")
    assert request_of(page) == {
        "model": MODEL,
        "product": CALL | {"maturity": "12M"},
        "greeks": ["delta"],
    }
    press(page, "#price")
    value, delta, _ = black_scholes(100)
    assert headline(page) == pytest.approx(value, abs=1e-5)
    assert number(rows(page, ".greeks")[0][1]) == pytest.approx(delta, abs=1e-3)
    shown = page.inner_text("#output")
    assert all(words in shown for words in ("Standard error", "Bias", "95% interval", "per 1 of spot"))
    assert "Conditional Monte Carlo" in shown

    field(page, "product.exercise").select_option("bermudan")
    field(page, "product.exercise.dates").fill("3M, 0.5")
    field(page, "model.rate").fill("7")
    assert page.locator("#output .headline").count() == 0
    assert request_of(page)["product"]["exercise"] == {"type": "bermudan", "dates": ["3M", 0.5]}
    assert request_of(page)["model"]["rate"] == 0.07

    field(page, "model.spot").fill("1,250")  # neither a list nor the spot that was there before
    assert field(page, "model.spot").get_attribute("aria-invalid") == "true"
    assert request_of(page)["model"]["spot"] == "1,250"


def test_every_example_and_every_choice_of_the_form_is_accepted(page, service):
    requests = []
    for name in page.locator("#example option:enabled").all_inner_texts()[::-1]:
        page.select_option("#example", name)
        assert page.locator("#fields :disabled:visible, #fields .hint").count() == 0, name
        requests.append(request_of(page))
    for path, choices in {
        "model.type": ["heston", "bates", "merton", "local_volatility", "black_scholes"],
        "product.type": ["vanilla", "digital", "barrier", "autocallable", "basket"],
    }.items():
        for choice in choices:
            if choice == "basket":
                fill(page, {"model.spot": "50, 55", "model.correlation": "0.5"})
            field(page, path).select_option(choice)
            requests.append(request_of(page))
    batch = service.batch(requests)
    service.http.delete(f"/batches/{batch.id}")
    assert [job.error for job in batch.jobs if job.error] == []


def test_the_form_keeps_what_it_cannot_show(page):
    curve = {"times": [1, 2], "values": [0.2, 0.25]}
    model = MODEL | {"volatility": curve, "dividends": [{"time": 0.5, "amount": 1}], "rate": 0.029}
    model |= {"funding_spread": 0.01}
    product = CALL | {"exercise": {"type": "bermudan", "dates": [1]}, "payment": 1.1}
    request = {"model": model, "product": product, "technique": {"type": "cv"}, "greeks": ["cross_gamma"]}
    enter(page, request)
    assert field(page, "model.rate").input_value() == "2.9"
    assert field(page, "model.volatility").is_disabled()
    assert "model.dividends, model.funding_spread, product.payment" in page.inner_text("#fields .hint")

    field(page, "product.strike").fill("90")
    page.check("[value=vega]")
    request |= {"product": product | {"strike": 90}, "greeks": ["vega", "cross_gamma"]}
    assert request_of(page) == request

    field(page, "model.type").select_option("heston")
    assert "Taken out of the request: volatility." in page.inner_text("#fields .warning")
    field(page, "model.type").select_option("black_scholes")
    assert request_of(page) == request

    for text in ('{"seed": 9007199254740993}', '{"seed": 1, "seed": 2}', '{"model": '):
        page.fill("#request", text)
        assert page.inner_text("#fields").startswith("The form cannot edit this JSON.")


@pytest.mark.long_unless(form="curves")
@pytest.mark.parametrize("form", QUOTED)
def test_a_pasted_request_in_a_quoted_form_is_kept_and_priced(page, form):
    request = QUOTED[form] | {"product": CALL, "sensitivities": True, "paths": 1024}
    enter(page, request)
    field(page, "product.strike").fill("105")
    request["product"] = CALL | {"strike": 105}
    assert request_of(page) == request

    press(page, "#price")
    expected = quietpath.price(request)
    assert headline(page) == pytest.approx(expected.price.value, abs=max(expected.price.std_error, 1e-3))
    assert {row[0] for row in rows(page, ".sensitivities")} == set(expected.sensitivities)
    press(page, "#plot")
    assert "Nothing to plot" in page.inner_text("#output")


def test_a_link_restores_the_request_and_nothing_shared_holds_the_key(page):
    request = {"model": MODEL, "product": CALL | {"strike": 105}, "reference": "Zürich ???>>> #1"}
    enter(page, request)
    page.click("#link")
    link = page.inner_text("#shared pre")
    page.fill("#key", "secret")
    page.click("#link")
    assert page.inner_text("#shared pre") == link
    page.click("#curl")
    assert 'Bearer $QUIETPATH_API_KEY" -d \'{"model"' in page.inner_text("#shared pre")

    page.reload()
    assert (page.url, request_of(page), page.input_value("#key")) == (link, request, "")
    assert field(page, "product.strike").input_value() == "105"
    page.goto(link + "!")
    expect(page.locator("#output")).to_contain_text("This link is damaged")


def assert_shows_and_prices_the_call(page, strike):
    assert request_of(page) == {"model": MODEL, "product": CALL | {"strike": strike}}
    paths = ("example", "product.type", "product.strike", "model.spot", "model.volatility")
    assert [field(page, path).input_value() for path in paths] == ["", "vanilla", str(strike), "100", "20"]
    press(page, "#price")
    assert headline(page) == pytest.approx(black_scholes(100, strike)[0], abs=1e-5)


@pytest.mark.long
def test_back_forward_and_a_reload_keep_the_edits_and_price_what_is_shown(page, service):
    field(page, "product.type").select_option("vanilla")
    fill(page, {"model.spot": "100", "model.volatility": "20", "product.strike": "90"})
    first_link = page.evaluate("location.href")
    field(page, "product.strike").fill("120")
    page.goto(f"{service.url}/health")
    page.go_back()
    assert_shows_and_prices_the_call(page, 120)

    page.goto(first_link)  # only the fragment changes, so the document stays
    expect(field(page, "product.strike")).to_have_value("90")
    field(page, "product.strike").fill("95")
    for move, strike in ((page.go_back, 120), (page.go_forward, 95), (page.reload, 95)):
        move()
        expect(field(page, "product.strike")).to_have_value(str(strike))
        assert page.locator("#output .headline").count() == 0
        assert_shows_and_prices_the_call(page, strike)


@pytest.mark.long
def test_a_reload_keeps_an_example_and_text_that_is_unfinished_or_too_long_for_a_link(page):
    page.select_option("#example", "Heston call")
    page.reload()
    assert (page.input_value("#example"), request_of(page)["model"]["type"]) == ("Heston call", "heston")

    paste = "(box, text) => { box.value = text; box.dispatchEvent(new Event('input')); }"
    for text in ('{"model":   {"spot": ', json.dumps({"reference": "x" * 800_000})):
        page.locator("#request").evaluate(paste, text)
        page.reload()
        assert page.input_value("#request") == text
        assert len(page.url) < 1000


@pytest.mark.long
def test_an_edit_that_the_browser_drops_from_its_history_is_kept_later(page):
    """Chromium ignores changes to the history for some seconds after a flood. Here it ignores one."""
    page.evaluate("history.replaceState = () => delete history.replaceState; null")
    with page.expect_event("framenavigated"):
        field(page, "product.strike").fill("61")
    page.reload()
    assert field(page, "product.strike").input_value() == "61"


def test_the_advice_for_a_percentage_of_the_spot_leads_to_the_right_price(page):
    enter(page, {"model": MODEL | {"spot": 50}, "product": CALL})
    fill(page, {"product.strike": "105%", "model.spot": "80"})
    press(page, "#price")
    advice = remark(page, "product.strike")
    assert faults(page)["product.strike"].endswith(advice)
    assert "1.05" not in page.inner_text("#output")
    field(page, "product.strike").fill(re.search(r"is ([\d.]+)\.$", advice)[1])
    press(page, "#price")
    assert headline(page) == pytest.approx(black_scholes(80, strike=84)[0], abs=1e-5)


@pytest.mark.long
def test_an_entry_with_two_meanings_is_not_priced_until_one_is_chosen(page):
    enter(page, {"model": MODEL, "product": CALL})
    fill(page, {"model.volatility": "0.2", "model.rate": "0.05"})
    for button in ("#price", "#plot", "#compare"):
        press(page, button)
        assert "0.2 could mean 0.2% or 20%" in faults(page)["model.volatility"]
        assert "0.05 could mean 0.05% or 5%" in faults(page)["model.rate"]
    page.reload()
    assert field(page, "model.volatility").get_attribute("aria-invalid") == "true"
    fill(page, {"model.volatility": "20%", "model.rate": "5%"})
    press(page, "#price")
    assert headline(page) == pytest.approx(black_scholes(100)[0], abs=1e-5)

    field(page, "model.rate").fill("60")  # the service's warning is in the JSON's decimals
    press(page, "#price")
    assert "The form's box is in percent" in page.inner_text("#output .warning")


# By example: a box, text that it must not read, words of its advice, text that follows that, and its value.
DOUBTFUL_ENTRIES = {
    "Worst-of autocallable note": [
        ("model.volatility", "20, 0.25, 30", "0.25% or 25%", "20, 25%, 30", [0.2, 0.25, 0.3]),
        ("model.volatility", "1.2", "1.2% or 120%", "1.2%", 0.012),
        ("model.rate", "-0.5", "-0.5% or -50%", "-0.5%", -0.005),
        ("model.dividend_yield", "0.02", "0.02% or 2%", "2%", 0.02),
        ("model.correlation", "60", "60% or", "60%", 0.6),
        ("product.autocall", "-, 1, 0.95", "1% or 100%", "-, 100%, 95%", [None, 1, 0.95]),
        ("product.protection", "0.6", "0.6% or 60%", "60%", 0.6),
        ("product.coupon", "0.75", "0.75% or 75%", "0.75%", 0.0075),
        ("product.coupon_barrier", ".7", ".7% or 70%", "70%", 0.7),
        ("product.initial", "100%", "the price itself", "100", 100),
        ("product.observations", "0.5", "has a comma after it", "0.5,", [0.5]),
    ],
    "Heston call": [
        ("model.v0", "30%", "volatility of 30%, write 0.09", "0.09", 0.09),
        ("model.theta", "20", "volatility of 20%, write 0.04", "0.04", 0.04),
        ("model.xi", "50", "50% or", "50%", 0.5),
    ],
    "Knock-in put on a surface": [
        ("product.barrier", "70%", "70% of today's spot is 70.", "70", 70),
        ("product.rebate", "2%", "an amount of cash", "2", 2),
        ("model.surface.strikes", "90%, 100%", "spot is 90.", "90, 100", [90, 100]),
        ("model.surface.volatilities", "25, 20\n0.24, -", "0.24% or 24%", "24%, -", [[0.24, None]]),
        ("tolerance", "0.1%", '"relative_tolerance": 0.001', "0.01", 0.01),
    ],
    "Bermudan call on the best of three": [
        ("product.weights", "50, 30, 20", "50% or", "50%, 30%, 20%", [0.5, 0.3, 0.2]),
    ],
}


@pytest.mark.long_unless(example="Heston call")
@pytest.mark.parametrize("example", DOUBTFUL_ENTRIES)
def test_each_box_advises_in_its_own_unit(page, example):
    def value_at(path):
        return functools.reduce(dict.get, path.split("."), request_of(page))

    page.select_option("#example", example)
    for path, doubtful, advice, mended, value in DOUBTFUL_ENTRIES[example]:
        field(page, path).fill(doubtful)
        assert value_at(path) == doubtful  # text, which the service refuses
        assert advice in remark(page, path)
        field(page, path).fill(mended)
        assert value_at(path) == value
    page.reload()
    assert page.locator("#fields :is(:disabled, [aria-invalid=true]):visible").count() == 0


@pytest.mark.long
def test_an_example_s_settings_do_not_follow_to_another_contract_but_the_user_s_do(page):
    def settings():
        return {name: value for name, value in request_of(page).items() if name not in ("model", "product")}

    for name in page.locator("#example option:enabled").all_inner_texts():
        page.select_option("#example", name)
        assert "tolerance" not in settings(), name  # it would not suit another spot or notional
        field(page, "product.type").select_option("digital")
        assert settings() == {}, name

    page.select_option("#example", "Watch plain Monte Carlo narrow")
    field(page, "tolerance").fill("0.01")
    page.reload()
    field(page, "product.type").select_option("vanilla")
    assert settings() == {"tolerance": 0.01}
    assert "back at their defaults: technique." in page.inner_text("#fields .warning")

    page.select_option("#example", "American put, with Greeks")
    page.uncheck("[value=gamma]")
    field(page, "product.type").select_option("digital")
    assert settings() == {"greeks": ["delta", "vega"]}


@pytest.mark.long
def test_a_bare_tenor_is_a_frequency_and_a_list_of_one_is_a_date(page):
    """The note pays a coupon of 2 on each observation, and 100 after two years."""
    note = {"type": "autocallable", "maturity": 2, "observations": 1, "notional": 100, "coupon": 0.02}
    enter(page, {"model": MODEL, "product": note})
    for text, (schedule, times) in {
        "3M": ("3M", [quarter / 4 for quarter in range(1, 9)]),
        "semiannual": ("semiannual", [0.5, 1, 1.5, 2]),
        "Annual": ("annual", [1, 2]),
        "3M,": (["3M"], [0.25]),
    }.items():
        field(page, "product.observations").fill(text)
        assert request_of(page)["product"]["observations"] == schedule
        press(page, "#price")
        value = 100 * exp(-0.1) + sum(2 * exp(-0.05 * time) for time in times)
        assert headline(page) == pytest.approx(value, abs=1e-4)
    page.reload()
    assert field(page, "product.observations").input_value() == "3M,"
    assert remark(page, "product.observations") == "One date only."


@pytest.mark.long
def test_correlation_and_a_running_trade_s_state_are_stated_only_by_the_user(page):
    def state():
        product = request_of(page)["product"]
        return {name: product[name] for name in ("breached", "missed_coupons") if name in product}

    field(page, "product.type").select_option("autocallable")
    field(page, "product.memory").select_option("yes")
    field(page, "model.spot").fill("50, 55")
    assert ("correlation" in request_of(page)["model"], state()) == (False, {})

    fill(page, {"model.correlation": "0", "product.missed_coupons": "0"})
    field(page, "product.breached").select_option("no")
    assert request_of(page)["model"]["correlation"] == 0
    assert state() == {"breached": False, "missed_coupons": 0}

    field(page, "product.type").select_option("barrier")
    assert state() == {}  # the note's past is not the barrier's
    field(page, "product.type").select_option("autocallable")
    assert state() == {"breached": False, "missed_coupons": 0}
    field(page, "product.breached").select_option(label="Not stated")
    field(page, "product.missed_coupons").fill("")
    assert state() == {}


def test_value_and_delta_against_spot_are_black_scholes(page):
    page.set_viewport_size({"width": 390, "height": 800})
    enter(page, {"model": MODEL, "product": CALL})
    press(page, "#plot")
    assert list(ladder(page)) == list(range(50, 151, 5))
    for spot, shown in ladder(page).items():
        assert shown == pytest.approx(black_scholes(spot)[:2], abs=1e-3)
    for index, label in enumerate(["Value (currency)", "Delta (per 1 of spot)"]):
        chart = page.locator(".ladder .chart").nth(index)
        dots = read_off(chart)
        assert len(dots) == 21
        assert all(height == pytest.approx(black_scholes(spot)[index], abs=1e-3) for spot, height in dots)
        assert chart.locator(".label").all_text_contents() == ["Spot (currency)", label]
    assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.long
def test_a_note_keeps_its_initial_level_and_shows_its_calls(page):
    """It repays 100 after a year if the spot is then at or above 100, and otherwise after two."""
    note = {"type": "autocallable", "maturity": 2, "observations": 2, "autocall": [1, None], "notional": 100}
    enter(page, {"model": MODEL, "product": note})
    press(page, "#plot")
    early, late = 100 * exp(-0.05), 100 * exp(-0.1)
    for spot, (value, _) in ladder(page).items():
        assert value == pytest.approx(late + (early - late) * black_scholes(spot)[2], abs=0.02)
    probability = black_scholes(100)[2]
    first, second = ([number(cell) for cell in row] for row in rows(page, ".cash-flows"))
    assert (first[0], first[1], first[3]) == pytest.approx(
        (1, early * probability, 100 * probability), rel=0.01
    )
    assert (second[0], second[1], second[3]) == pytest.approx((2, late * (1 - probability), 0), rel=0.01)
    bars = page.locator(".cash-flows .chart").first.locator("rect")
    heights = [float(bars.nth(index).get_attribute("height")) for index in range(2)]
    assert heights[0] / heights[1] == pytest.approx(first[1] / second[1], rel=0.01)


@pytest.mark.long
def test_a_new_note_with_memory_is_plotted_with_no_coupon_owed(page):
    """Its one coupon of 5 is paid after a year if the spot is then at or above 100."""
    note = {"type": "autocallable", "maturity": 1, "observations": "annual", "notional": 100}
    coupon = {"coupon": 0.05, "coupon_barrier": 1, "memory": True}
    enter(page, {"model": MODEL, "product": note | coupon})
    press(page, "#plot")
    values = {spot: value for spot, (value, _) in ladder(page).items()}
    right = {spot: exp(-0.05) * (100 + 5 * black_scholes(spot)[2]) for spot in range(50, 151, 5)}
    assert values == pytest.approx(right, abs=0.02)


@pytest.mark.long
def test_a_barrier_keeps_its_state_as_the_spot_moves(page):
    knock_in = CALL | {"type": "barrier", "direction": "up", "knock": "in", "monitoring": 2}
    enter(page, {"model": MODEL, "product": knock_in | {"barrier": 99, "monitoring": [0, 0.5, 1]}})
    press(page, "#plot")
    assert ladder(page)[80][0] == pytest.approx(black_scholes(80)[0], rel=0.01)  # hit today, so a vanilla

    enter(page, {"model": MODEL, "product": knock_in | {"barrier": 120, "knock": "out"}})
    press(page, "#plot")
    assert ladder(page)[125][0] > 0.5  # it may be back below the barrier when that is next watched


def test_a_call_s_vega_is_at_its_own_strike_and_expiry(page):
    surface = {
        "times": [0.5, 1],
        "strikes": [[90, 100, 110], [80, 100, 120]],
        "volatilities": [[0.2, 0.2, None], [0.2, 0.2, 0.2]],
    }
    model = {"type": "local_volatility", "spot": 100, "rate": 0.05, "surface": surface}
    enter(page, {"model": model, "product": CALL, "sensitivities": True, "tolerance": 0.05})
    press(page, "#price")
    assert page.locator(".vega thead th").all_inner_texts()[1:] == ["Expiry", "80", "90", "100", "120", "Sum"]
    near, far = rows(page, ".vega")
    vega_per_point = NORMAL.pdf(0.35)
    assert (near[0], near[1], near[4], far[0], far[2]) == ("0.5 y", "", "", "1 y", "")
    assert [number(cell) for cell in (near[3], far[1], far[3], far[4])] == pytest.approx(
        [0, 0, vega_per_point, 0], abs=0.02
    )


def test_the_default_race_is_cold_and_every_entry_finishes(page):
    sent = []
    page.route("**/price?*", lambda route: (sent.append(route.request.post_data_json), route.fallback()))
    press(page, "#compare")
    page.unroute("**/price?*")
    assert {request["cache"] for request in sent} == {"off"}
    assert {request["tolerance"] for request in sent[1:]} == {0.004}  # 0.1% of the first run's price
    finished = rows(page, ".agreement")
    assert [row[0] for row in finished] == ["plain", "cv", "is", "cmc", "sdmc", "auto"]
    for _, price, error, *_ in finished:
        assert number(error) <= 0.004
        assert number(price) == pytest.approx(4.0338, abs=0.015)
    assert page.locator(".race .excuse").all_inner_texts() == [
        "It does not apply to this contract and model."
    ]
    assert "Control variates cv" in page.inner_text(".race")


# The promise is kept once the page has read its next reply and has done all that follows from that at once.
WATCH_NEXT_REPLY = """() => {
    const read = Response.prototype.json;
    window.replyHandled = new Promise(resolve => {
        Response.prototype.json = function () { return read.call(this).finally(() => setTimeout(resolve)); };
    });
}"""


@pytest.mark.long
def test_an_edit_cancels_the_run_and_its_late_reply_does_not_land(page, service):
    enter(page, request_of(page) | {"technique": "plain", "tolerance": 1e-5})
    with page.expect_response("**/price?*") as posted:
        page.click("#price")
    expect(page.locator(".narrowing polygon")).to_be_visible()
    with page.expect_response(lambda reply: reply.request.method == "DELETE"):
        field(page, "product.strike").fill("55")
    assert service.job(posted.value.json()["id"]).status == "cancelled"
    assert page.locator("#output .headline").count() == 0

    held = []
    page.route("**/price?*", lambda route: held.append(route), times=1)
    enter(page, {"model": MODEL, "product": CALL})
    page.click("#price")
    eventually(lambda: page.title() and held, PATIENCE_SECONDS)
    late_reply = held[0].fetch(url=f"{service.url}/price?wait=60", timeout=0)
    assert late_reply.json()["status"] == "succeeded"
    field(page, "product.strike").fill("120")
    press(page, "#price")
    page.evaluate(WATCH_NEXT_REPLY)
    held[0].fulfill(response=late_reply)
    page.evaluate("window.replyHandled")
    assert headline(page) == pytest.approx(black_scholes(100, strike=120)[0], abs=1e-5)


def test_an_error_names_its_field_and_text_is_never_markup(page):
    markup = "<img src=x onerror=alert(1)>"
    enter(page, {"model": MODEL | {markup: 1}, "product": CALL})
    press(page, "#price")
    assert page.locator("#output .error code").all_inner_texts() == [f"model.{markup}"]
    assert page.locator("img").count() == 0


BOOK = """id;desk;option;spot;strike;expiry;vol;rate;quantity
first;<img src=x>;call;100;100;1;0,2;0,05;10
second;Zürich;call;100;120;1;0,2;0,05;-4
third;London;call;100;high;1;0,2;0,05;1
"""
DROP = """text => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], "desk.csv"));
    document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
}"""


def trades(page):
    headings = page.locator(".trades thead th").all_text_contents()
    return [dict(zip(headings, row, strict=True)) for row in rows(page, ".trades")]


def test_a_dropped_book_comes_back_as_a_table_and_a_file(page):
    page.fill("#key", "secret")
    page.evaluate(DROP, BOOK)
    ended(page, "#book-output")
    first, second, third = trades(page)
    prices = [black_scholes(100, strike)[0] for strike in (100, 120)]
    assert [number(each["Price of one unit"]) for each in (first, second)] == pytest.approx(prices, abs=1e-5)
    assert (first["desk"], second["desk"], page.locator("img").count()) == ("<img src=x>", "Zürich", 0)
    assert third["Status"] == "Failed"
    [[culprit, message]] = rows(page, ".messages")
    assert (culprit, "line 4" in message, "strike" in message) == ("third", True, True)
    [[_, coverage, total, *_]] = rows(page, ".totals")
    assert coverage == "Incomplete: only 2 of 3 trades"
    assert number(total) == pytest.approx(10 * prices[0] - 4 * prices[1], abs=1e-4)

    with page.expect_download() as saving, page.expect_request("**/book?*") as asked:
        page.click("#download")
    assert asked.value.headers["authorization"] == "Bearer secret"
    assert saving.value.suggested_filename == "desk-priced.csv"
    lines = Path(saving.value.path()).read_text("utf-8-sig").splitlines()
    saved = {row["id"]: row for row in csv.DictReader(lines, delimiter=";")}
    assert saved["second"]["desk"] == "Zürich"
    assert any(cell.startswith("10,4505") for cell in saved["first"].values())


@pytest.mark.long
def test_a_chosen_book_is_priced_again_under_its_options(page):
    def choose(text):
        page.set_input_files("#file", {"name": "book.csv", "mimeType": "text/csv", "buffer": text.encode()})
        ended(page, "#book-output")

    page.click("#show-book")
    choose("")
    assert page.locator("#book-output .error").count() == 1
    choose("option,spot,strike,expiry,vol,rate\ncall,100,100,03/04/2028,0.2,0.05\n")
    assert page.locator("#book-output :is(.error, .failed)").count() > 0
    page.select_option("#date-order", "dmy")
    page.fill("#book-date", "2027-04-04")
    page.press("#book-date", "Enter")
    ended(page, "#book-output")
    [trade] = trades(page)
    assert number(trade["Price of one unit"]) == pytest.approx(black_scholes(100)[0], abs=1e-5)
