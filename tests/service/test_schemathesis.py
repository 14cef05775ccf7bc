import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import Service

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.long
def test_generated_requests_get_no_5xx_and_no_reply_outside_the_schema(tmp_path):
    (tmp_path / "schemathesis.toml").write_text("[parameters]\nwait = 0\n")
    with Service() as service:
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        options = ["--seed", "1", "--max-examples", "12", "--phases", "examples,fuzzing", "--checks", CHECKS]
        run = subprocess.run(
            [*command, *options, "--suppress-health-check", "all"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=240,
        )
    assert run.returncode == 0, run.stdout[-4000:]
    assert "Traceback" not in service.log
