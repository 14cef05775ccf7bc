"""The built wheel installs all of Quietpath, and no name that could be a user's."""

import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from tests.processes import clean_environment

ROOT = Path(__file__).parents[1]
STATIC = ROOT / "app" / "quietpath_app" / "static"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder]
    subprocess.run(build, cwd=ROOT, check=True)
    [built] = folder.iterdir()
    return built


@pytest.fixture(scope="module")
def names(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return set(archive.namelist())


def test_every_top_level_name_begins_with_quietpath(names):
    top_level = {name.split("/")[0] for name in names}
    assert top_level >= {"quietpath", "quietpath_app", "quietpath_workers"}
    assert all(name.startswith("quietpath") for name in top_level), top_level


def test_the_page_and_the_typing_marker_are_included(names):
    page = {f"quietpath_app/static/{file.name}" for file in STATIC.iterdir()}
    assert "quietpath_app/static/index.html" in page
    assert names >= page | {"quietpath/py.typed"}


@pytest.mark.long
def test_the_command_works_beside_a_user_s_app_and_workers(wheel, tmp_path):
    site, project = tmp_path / "site", tmp_path / "project"
    offline = ["--no-index", "--no-deps", "--no-compile", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", site, wheel], check=True)
    for package in ("app", "workers"):
        (project / package).mkdir(parents=True)
        (project / package / "__init__.py").write_text("raise SystemExit('a package of the user was run')\n")

    # The user's packages come first, then the wheel's, and only then this checkout's.
    environment = clean_environment(PYTHONPATH=f"{project}{os.pathsep}{site}")
    command = [site / "bin" / "quietpath", "--version"]
    run = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)

    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert (run.returncode, run.stdout.strip()) == (0, version), run.stderr
