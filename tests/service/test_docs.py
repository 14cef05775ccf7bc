"""The examples in the README and docs/ run, their links lead somewhere, and their tables match the code."""

import json
import math
import re
import shutil
import subprocess
from contextlib import nullcontext
from decimal import Decimal
from pathlib import Path
from statistics import NormalDist

import pytest

import quietpath
from quietpath.api.models import MODELS
from quietpath.api.products import PRODUCTS
from quietpath.planning.catalogue import offers
from tests.processes import COMMAND, Service, clean_environment
from tests.timing import workers_paused

ROOT = Path(__file__).parents[2]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"(?ms)^```(\w*)\n(.*?)^```")
JOB_ID = re.compile(r"\b[0-9a-f]{32}\b")


def blocks(language, pages=PAGES):
    return [text for page in pages for kind, text in FENCE.findall(page.read_text()) if kind == language]


def shell(script, service, folder=ROOT):
    environment = clean_environment(no_proxy="127.0.0.1")
    environment["PATH"] = f"{Path(COMMAND).parent}:{environment['PATH']}"
    script = script.replace("localhost:8000", f"127.0.0.1:{service.port}")
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def rounded(shown):
    """A decimal stands for anything within a unit of its last digit."""
    return pytest.approx(float(shown), abs=10.0 ** shown.as_tuple().exponent)


def as_shown(real, shown):
    """The parts of a real reply that a page shows, with each number that the page has rightly rounded."""
    if isinstance(shown, dict) and isinstance(real, dict):
        return {name: as_shown(real[name], part) for name, part in shown.items() if name in real}
    if isinstance(shown, list) and isinstance(real, list) and len(real) == len(shown):
        return [as_shown(*pair) for pair in zip(real, shown, strict=True)]
    return shown if isinstance(shown, Decimal) and real == rounded(shown) else real


def follow(page, service):
    """Sends a page's requests as its reader would, and checks each reply that it shows. Gives their count."""
    definitions, ids, count = "", {}, 0
    fences = FENCE.findall(page.read_text())
    for (kind, script), (next_kind, shown) in zip(fences, [*fences[1:], ("", "")], strict=True):
        if kind != "sh":
            continue
        if next_kind in ("json", "http"):
            command = definitions + JOB_ID.sub(lambda found: ids[found[0]], script)
            with workers_paused(service) if "wait=0" in script else nullcontext():
                reply = shell(command, service)
            if next_kind == "http":
                ids[JOB_ID.search(shown)[0]] = real_id = json.loads(reply.partition("\n\n")[2])["id"]
                shown_head, _, shown = JOB_ID.sub(real_id, shown).partition("\n\n")
                head, _, reply = reply.partition("\n\n")
                assert set(shown_head.splitlines()) <= set(head.splitlines())
            real, expected = json.loads(reply), json.loads(shown, parse_float=Decimal)
            while "result" in expected and real["status"] in ("queued", "running"):  # on a slow machine
                real = service.http.get(f"/jobs/{real['id']}?wait=60").json()
            assert as_shown(real, expected) == expected, script
            count += 1
        definitions += "".join(re.findall(r"(?m)^\w+(?:=|\(\)).*\n", script))
    return count


@pytest.fixture(scope="module")
def new_service():
    """As a reader starts it, with nothing in its cache."""
    with Service() as running:
        yield running


def test_the_readme_s_requests_give_the_replies_shown(new_service):
    assert follow(README, new_service) == 2


def test_the_tutorial_gives_the_replies_shown(new_service):
    assert follow(DOCS / "tutorial.md", new_service) == 9


def test_requests_converge_with_no_warning(service):
    requests = [json.loads(block) for block in blocks("json") if '"model":' in block]
    assert requests
    for request in requests:
        result = service.price(request | {"cache": "exact"})
        assert result.converged and not result.warnings, request


def test_python_runs(service):
    for code in blocks("python"):
        exec(code.replace("http://localhost:8000", service.url), {})


def commands(page):
    return [block for block in blocks("sh", [page]) if block.startswith("quietpath")]


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.stem)
def test_commands_succeed(service, page, tmp_path):
    shutil.copytree(ROOT / "openapi", tmp_path / "openapi")
    for block in commands(page):
        shell(block, service, tmp_path)


def prose(page):
    return FENCE.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_and_named_files_exist():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
        for name in re.findall(r"`(\w+/[a-z_/]+\.py)`", page.read_text()):
            if not ((ROOT / name).exists() or (ROOT / "quietpath" / name).exists()):
                broken.append(f"{page.name}: {name}")
    assert not broken


def test_the_readme_leads_to_every_page():
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in README.read_text()] == []


@pytest.mark.parametrize(
    ("schemas", "pages"),
    [
        (PRODUCTS, ["contracts", "barriers", "notes", "language"]),
        (MODELS, ["models", "market", "local-volatility"]),
        ([quietpath.PriceRequest], ["api"]),
        ([quietpath.Result], ["results"]),
    ],
    ids=["products", "models", "request", "result"],
)
def test_the_reference_names_every_type_and_field(schemas, pages):
    named = set(re.findall(r"`(\w+)`", "".join(prose(DOCS / f"{page}.md") for page in pages)))
    types = {schema.model_fields["type"].default for schema in schemas if "type" in schema.model_fields}
    assert {name for schema in schemas for name in schema.model_fields} | types <= named


def offers_table():
    models, rows = list(dict.fromkeys(offer.model for offer in offers())), {}
    for offer in offers():
        others = offer.condition_on[:1] + [
            name for name in offer.techniques if name.endswith(("_cmc", "sdmc"))
        ]
        variant = offer.variant if offer.exercise == "european" else f"early exercise, {offer.product}"
        rows.setdefault(variant, {})[offer.model] = ", ".join(others) or "-"
    lines = [["product", *models], ["---"] * (len(models) + 1)]
    lines += [
        [variant, *(cells.get(model, "") for model in models)] for variant, cells in sorted(rows.items())
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def test_the_table_of_offers_is_current():
    assert offers_table() in (DOCS / "support.md").read_text(), offers_table()


def black(forward, strike, volatility, maturity, rate):
    deviation, normal = volatility * math.sqrt(maturity), NormalDist().cdf
    d = math.log(forward / strike) / deviation + deviation / 2
    return math.exp(-rate * maturity) * (forward * normal(d) - strike * normal(d - deviation))


def slope(function, at):
    step = 1e-5 * abs(at)
    return (function(at + step) - function(at - step)) / (2 * step)


def fx_figures(model, strike, maturity, result):
    """Each row of the recipe's table: by its closed form, and as the recipe reads it off the result."""

    def call(spot=model["spot"], domestic=model["rate"], foreign=model["dividend_yield"]):
        forward = spot * math.exp((domestic - foreign) * maturity)
        return black(forward, strike, model["volatility"], maturity, domestic)

    spot, domestic, foreign = model["spot"], model["rate"], model["dividend_yield"]
    forward = spot * math.exp((domestic - foreign) * maturity)
    price, delta = result.price.value, result.greeks.delta.value
    # Seen from the other currency, it is a put on the reciprocal; so, by parity, a call less a forward.
    inverse_call = black(1 / forward, 1 / strike, model["volatility"], maturity, foreign)
    inverse_put = inverse_call - math.exp(-foreign * maturity) * (1 / forward - 1 / strike)
    return [
        (call(), price),
        (inverse_put * strike, price / spot),
        (call() / strike, price / strike),
        (inverse_put, price / (spot * strike)),
        (slope(call, spot), delta),
        (
            slope(lambda f: black(f, strike, model["volatility"], maturity, 0), forward),
            delta * math.exp(foreign * maturity),
        ),
        (spot * slope(lambda s: call(s) / s, spot), delta - price / spot),
        (slope(lambda r: call(domestic=r), domestic), result.greeks.rho.value),
        (slope(lambda f: call(foreign=f), foreign), result.sensitivities["model.dividend_yield"].value),
    ]


def quanto_figures(model, strike, maturity, result):
    quanto, risks = model["quanto"], result.sensitivities

    def call(rate=model["rate"], own_rate=quanto["rate"], correlation=quanto["correlation"]):
        drift = (
            own_rate - model["dividend_yield"] - correlation * model["volatility"] * quanto["fx_volatility"]
        )
        return black(model["spot"] * math.exp(drift * maturity), strike, model["volatility"], maturity, rate)

    return [
        (call(), result.price.value),
        (slope(call, model["rate"]), result.greeks.rho.value),
        (slope(lambda f: call(own_rate=f), quanto["rate"]), risks["model.quanto.rate"].value),
        (
            slope(lambda c: call(correlation=c), quanto["correlation"]),
            risks["model.quanto.correlation"].value,
        ),
    ]


def futures_figures(model, strike, maturity, result):
    future, rate, greeks, risks = model["spot"], model["rate"], result.greeks, result.sensitivities

    def call(future=future, maturity=maturity, rate=rate):
        return black(future, strike, model["volatility"], maturity, rate)

    return [
        (call(), result.price.value),
        (slope(call, future), greeks.delta.value),
        (-slope(lambda t: call(maturity=t), maturity), greeks.theta.value),
        (slope(lambda r: call(future * math.exp((r - rate) * maturity), rate=r), rate), greeks.rho.value),
        (-maturity * call(), risks["model.rate"].value + risks["model.dividend_yield"].value),
    ]


@pytest.mark.parametrize(
    ("heading", "figures"),
    [("An FX option", fx_figures), ("A quanto", quanto_figures), ("An option on a future", futures_figures)],
)
def test_a_recipe_s_figures_are_the_closed_form_s(heading, figures):
    section = (DOCS / "recipes.md").read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    request = json.loads(FENCE.search(section)[2])
    shown = [rounded(Decimal(each)) for each in re.findall(r"(?m)\| (-?[\d.]+) \|$", section)]
    model, product = request["model"], request["product"]
    rows = figures(model, product["strike"], product["maturity"], quietpath.price(request))
    closed_forms, results = map(list, zip(*rows, strict=True))
    assert closed_forms == shown
    assert results == pytest.approx(closed_forms, rel=1e-6)

    # `auto` has a closed form of its own for a vanilla, so only this shows that the paths drift rightly.
    paths = {"model": model, "product": product, "technique": "plain", "sampler": "sobol", "paths": 1 << 16}
    simulated = quietpath.price(paths).price
    assert abs(simulated.value - closed_forms[0]) < 4 * simulated.std_error < 1e-3 * closed_forms[0]
