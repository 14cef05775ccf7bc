import os

import pytest
from hypothesis import HealthCheck, settings

from quietpath.artifacts.memory import MemoryStore
from quietpath.engine import local
from quietpath.numerics.jit import compile_all
from quietpath_workers.embedded import EmbeddedServer
from tests.processes import Service

SLOWEST_FILES = (
    "test_sweep.py",
    "test_coverage.py",
    "test_capabilities.py",
    "test_scheduling.py",
    "test_upgrade.py",
)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def kernels():
    compile_all(print)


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


def pytest_collection_modifyitems(items):
    """On another Redis, only the tests that share the `service` have anything new to say."""
    if os.environ.get("TEST_REDIS_URL"):
        items[:] = [item for item in items if "service" in item.fixturenames]
    items.sort(key=lambda item: item.path.name not in SLOWEST_FILES)  # which must not come last
