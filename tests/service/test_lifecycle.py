import signal
import subprocess
import sys

import psutil
import pytest

from tests.processes import COMMAND, Service, clean_environment, eventually


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.long
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_the_service(stop):
    with Service() as service:
        descendants = service.descendants()
        assert len(descendants) >= 2
        service.process.send_signal(stop)
        assert service.process.wait(30) == (-stop if stop == signal.SIGKILL else 0)
        eventually(lambda: all(map(gone, descendants)))
        assert "Traceback" not in service.log


@pytest.mark.long
def test_a_port_in_use_is_a_clear_error(service):
    run = subprocess.run(
        [COMMAND, "serve"],
        env=clean_environment(QUIETPATH_PORT=str(service.port)),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 2
    assert f"--port {service.port}" in run.stderr


def test_the_api_process_never_imports_numba():
    code = "import sys, quietpath, quietpath_app.cli, quietpath_app.serve; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
