"""The examples in the README and docs/ run, and their tables match the code."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from quietpath.planning.catalogue import offers
from tests.processes import COMMAND, clean_environment

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        block for page in PAGES for block in re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())
    ]


def shell(command, service):
    environment = clean_environment(PATH=f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}")
    command = command.replace("localhost:8000", f"127.0.0.1:{service.port}")
    return subprocess.run(
        command, shell=True, cwd=ROOT, env=environment, capture_output=True, check=True
    ).stdout


def test_the_readme_s_curl_gives_the_reply_shown(service):
    [curl] = [block for block in blocks("sh") if block.startswith("curl")]
    [shown] = [json.loads(block)["result"] for block in blocks("json") if '"result"' in block]
    real = json.loads(shell(curl, service))["result"]
    assert real["price"]["value"] == pytest.approx(shown["price"]["value"], rel=1e-6)
    assert real.keys() == shown.keys()
    assert all(real[name] == shown[name] for name in ("technique", "sampler", "paths"))


def test_requests_commands_and_python(service):
    requests = [json.loads(block) for block in blocks("json") if '"model"' in block]
    assert requests and all(service.price(request).converged for request in requests)
    [command] = [block for block in blocks("sh") if block.startswith("quietpath")]
    assert shell(command, service).count(b"succeeded") == 3
    for code in blocks("python"):
        exec(code.replace("http://localhost:8000", service.url), {})


def test_links_and_named_files_exist():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
        for name in re.findall(r"`(\w+/[a-z_/]+\.py)`", page.read_text()):
            assert (ROOT / name).exists() or (ROOT / "quietpath" / name).exists(), f"{page.name}: {name}"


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
    assert offers_table() in (ROOT / "docs" / "techniques.md").read_text(), offers_table()
