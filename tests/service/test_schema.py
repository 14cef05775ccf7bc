"""The OpenAPI document explains itself, shows what the service really says, and serves a typed client."""

import json
import math
import shutil
import subprocess
from pathlib import Path

import pytest

from quietpath_app.schema import EXAMPLES
from tests.service.test_http import OPENAPI
from tests.timing import workers_paused

DOCUMENT = json.loads((OPENAPI / "openapi.json").read_text())


def test_every_field_and_parameter_has_a_description():
    schemas = DOCUMENT["components"]["schemas"]
    fields = {
        f"{name}.{field}": each for name in schemas for field, each in schemas[name]["properties"].items()
    }
    for route, operations in DOCUMENT["paths"].items():
        for operation in operations.values():
            fields |= {f"{route} {each['name']}": each for each in operation.get("parameters", ())}
    assert [name for name, each in (schemas | fields).items() if not each.get("description")] == []


def assert_same_reply(shown, real):
    """The same fields at every depth, and estimates that agree."""
    if isinstance(shown, list):
        for pair in zip(shown, real, strict=True):
            assert_same_reply(*pair)
    elif isinstance(shown, dict):
        assert shown.keys() == real.keys()
        if "std_error" in shown:
            allowed = 4 * math.hypot(shown["std_error"], real["std_error"])
            assert real["value"] == pytest.approx(shown["value"], rel=1e-6, abs=allowed)
        for name in shown.keys() - {"diagnostics", "cache"}:
            assert_same_reply(shown[name], real[name])


@pytest.mark.parametrize(("route", "name"), [(route, name) for route in EXAMPLES for name in EXAMPLES[route]])
def test_the_examples_at_docs_are_real(service, route, name):
    example = EXAMPLES[route][name]
    [offered] = DOCUMENT["paths"][route]["post"]["requestBody"]["content"].values()
    if example["status"] == 202:
        with workers_paused(service):
            reply = service.http.post(f"{route}?wait=0", json=example["request"])
    else:
        reply = service.http.post(f"{route}?wait=60", json=example["request"])
    assert (reply.status_code, offered["examples"][name]["value"]) == (example["status"], example["request"])
    if reply.status_code == 202:
        service.http.delete(reply.headers["location"])
    elif reply.is_success:
        assert_same_reply(example["reply"], reply.json())
    else:
        assert reply.json() == example["reply"]


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("npm"), reason="needs Node.js")
def test_a_typescript_program_compiles_against_the_generated_types(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "typescript", tmp_path, dirs_exist_ok=True)
    strict = ["--strict", "--noEmit", "--target", "es2022", "--module", "preserve", "--skipLibCheck"]
    for command in (
        ["npm", "install", "--no-package-lock", "--ignore-scripts", "--no-audit", "--no-fund"],
        ["node_modules/.bin/openapi-typescript", OPENAPI / "openapi.json", "--output", "generated.ts"],
        ["node_modules/.bin/tsc", *strict, "program.ts"],
    ):
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
        assert run.returncode == 0, run.stdout + run.stderr
