import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from quietpath.artifacts.memory import MemoryStore
from quietpath.engine import local
from quietpath.numerics.jit import compile_all
from quietpath.numerics.kernel_cache import cache_folder
from quietpath.pauses import at_pause_points
from quietpath_workers.embedded import EmbeddedServer
from tests.processes import Service
from tests.timing import CountedClock

SLOWEST_FILES = (
    "test_sweep.py",
    "test_coverage.py",
    "test_capabilities.py",
    "test_faults.py",
    "test_redis_deployments.py",
    "test_scheduling.py",
    "test_schemathesis.py",
    "test_upgrade.py",
)
# Less than a kernel and the Python around it take on any machine, so the default max_seconds is ample.
SECONDS_A_PAUSE_POINT = 2e-5

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def kernels():
    compile_all(print)


@pytest.fixture(scope="session", autouse=True)
def counted_time():
    """In this process, max_seconds runs out after so much work, however long that takes."""
    clock = CountedClock(SECONDS_A_PAUSE_POINT)
    with pytest.MonkeyPatch.context() as patch, at_pause_points(clock.tick):
        patch.setattr(local, "clock", clock.monotonic)
        yield


@pytest.fixture(scope="session", autouse=True)
def signals_that_children_hear():
    """A background job starts with SIGINT ignored. A child would inherit that, but inherits no handler."""
    stops = {signal.SIGINT, signal.SIGTERM}
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stops)
    for number in stops:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(scope="session", autouse=True)
def empty_home(tmp_path_factory):
    """Only compiled kernels, which are named by their contents, and npm's registry come from the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QUIETPATH_KERNEL_CACHE", str(cache_folder()))
        if "npm_config_userconfig" not in map(str.lower, os.environ):
            patch.setenv("npm_config_userconfig", str(Path.home() / ".npmrc"))
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        for kind in ("CACHE", "CONFIG", "DATA", "STATE"):
            patch.delenv(f"XDG_{kind}_HOME", raising=False)
        yield


@pytest.fixture(autouse=True)
def empty_local_cache(monkeypatch):
    """No test's numbers may depend on what another has trained."""
    monkeypatch.setattr(local, "STORE", MemoryStore(256 << 20))


@pytest.fixture(scope="session")
def service():
    """Two workers, on the embedded server or else on the Redis at TEST_REDIS_URL."""
    url = os.environ.get("TEST_REDIS_URL")
    database = 1 + int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    with Service(*(["--redis-url", f"{url}/{database}"] if url else []), workers=2) as running:
        yield running


@pytest.fixture
def redis_server():
    """A server of the test's own, which it may stop, fill or damage."""
    server = EmbeddedServer(None)
    server.start()
    yield server
    server.stop()


@pytest.fixture
def redis_url(redis_server):
    return redis_server.url


def pytest_itemcollected(item):
    """Turn `long_unless` into `long` for each case that lacks the parameters which it names."""
    marker = item.get_closest_marker("long_unless")
    if marker and any(item.callspec.params[name] != value for name, value in marker.kwargs.items()):
        item.add_marker(pytest.mark.long)


def pytest_collection_modifyitems(items):
    """On another Redis, only the tests that share the `service` have anything new to say."""
    if os.environ.get("TEST_REDIS_URL"):
        items[:] = [item for item in items if "service" in item.fixturenames]
    items.sort(key=lambda item: item.path.name not in SLOWEST_FILES)  # which must not come last
