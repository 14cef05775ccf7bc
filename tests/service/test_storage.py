"""The embedded server keeps what was accepted: across a restart, a full disk and a power cut."""

import subprocess

import psutil
import pytest

import quietpath
from quietpath.planning.positions import Trade
from quietpath_app.machine import usable_memory
from quietpath_workers.embedded import EmbeddedServer
from quietpath_workers.jobs import Caller, JobStore
from quietpath_workers.records import NewJob
from quietpath_workers.settings import Backend, connect
from tests.processes import COMMAND, Service, clean_environment, eventually, free_port
from tests.support import ASIAN_MODEL, asian

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 1000}
PAGE_OF_ZEROS = bytes(4096)


def embedded_process(service):
    [server] = [child for child in service.descendants() if child.name() == "valkey-server"]
    return server


def log_of(folder):
    [file] = folder.glob("appendonlydir/*.incr.aof")
    return file


@pytest.mark.long
def test_each_port_keeps_its_jobs_in_the_user_s_state_folder(tmp_path):
    home = {"HOME": str(tmp_path), "XDG_STATE_HOME": ""}
    with Service(workers=0, **home) as first, Service(workers=0, **home) as second:
        job_id = first.submit(SMALL)
        first.stop()
        first.start()
        assert first.job(job_id).status == "queued"
        assert second.http.get("/jobs").json()["jobs"] == []
    folder = tmp_path / ".local/state/quietpath" / str(first.port)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert str(folder) in first.log


@pytest.mark.long
def test_a_state_folder_that_cannot_be_made_is_a_clear_error(tmp_path):
    (tmp_path / "file").touch()
    environment = clean_environment(XDG_STATE_HOME=str(tmp_path / "file"), QUIETPATH_PORT=str(free_port()))
    run = subprocess.run([COMMAND, "serve"], env=environment, capture_output=True, text=True, timeout=60)
    assert run.returncode == 2
    assert str(tmp_path / "file") in run.stderr
    assert "--data-dir" in run.stderr


@pytest.mark.long
@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
def test_a_job_or_a_cancellation_that_the_disk_cannot_take_is_refused(tmp_path):
    """The disk has room for the supervisor's small writes, so it is the user's that first fails."""
    large = SMALL | {"product": asian() | {"past_fixings": [50.123456789012] * 5000}}  # 80 kB
    with Service("--data-dir", tmp_path, workers=0) as service:
        server = embedded_process(service)
        unlimited = server.rlimit(psutil.RLIMIT_FSIZE)

        def leave_room(size):
            server.rlimit(psutil.RLIMIT_FSIZE, (log_of(tmp_path).stat().st_size + size, unlimited[1]))

        batch = service.batch([SMALL] * 200)
        leave_room(20_000)
        assert service.http.delete(f"/batches/{batch.id}").status_code == 503
        server.rlimit(psutil.RLIMIT_FSIZE, unlimited)
        eventually(lambda: service.http.delete(f"/batches/{batch.id}").is_success)

        leave_room(200_000)
        replies = [service.http.post("/price?wait=0", json=large) for _ in range(4)]
        accepted = [reply.json()["id"] for reply in replies if reply.status_code == 202]
        assert accepted
        assert (replies[-1].status_code, "disk" in replies[-1].json()["detail"]) == (503, True)
        assert "disk" in service.http.get("/ready").json()["detail"]
        assert service.job(accepted[0]).status == "queued"

        assert service.stop() == 0
        service.start()
        assert {service.job(job_id).status for job_id in accepted} == {"queued"}
        assert {job.status for job in service.ended_batch(batch).jobs} == {"cancelled"}


def store_job(folder, earlier_ids):
    """Start a server on the folder, and add a job. Returns its id, and which of the earlier jobs it found."""
    server = EmbeddedServer(folder)
    try:
        server.start()
        jobs = JobStore(Backend(server.url))
        found = [job["id"] for job in jobs.read(earlier_ids, "") if job]
        [job_id] = jobs.submit([NewJob.of(Trade(quietpath.PriceRequest(**SMALL)))], Caller()).ids
        return job_id, found
    finally:
        server.stop()


@pytest.mark.parametrize(
    "what_reached_the_disk",
    [
        pytest.param(lambda writes: PAGE_OF_ZEROS, id="zeros"),
        pytest.param(lambda writes: writes[: writes.index(b"black_scholes")] + PAGE_OF_ZEROS, id="torn"),
        pytest.param(lambda writes: bytes(64) + writes[64:], id="a hole"),
        pytest.param(lambda writes: writes[: writes.index(b"black_scholes")], id="cut short"),
        pytest.param(lambda writes: bytes(range(255, 0, -1)), id="another file's bytes"),
    ],
)
def test_a_power_cut_costs_only_the_writes_that_it_damaged(tmp_path, what_reached_the_disk):
    safe, _ = store_job(tmp_path, [])
    synced = log_of(tmp_path).read_bytes()
    last, _ = store_job(tmp_path, [])
    damaged = synced + what_reached_the_disk(log_of(tmp_path).read_bytes().removeprefix(synced))
    log_of(tmp_path).write_bytes(damaged)

    later, found = store_job(tmp_path, [safe, last])
    assert found == [safe]
    assert store_job(tmp_path, [safe, later])[1] == [safe, later]
    [kept] = [file.read_bytes() for file in tmp_path.glob("damaged-*")]
    assert damaged.endswith(kept)
    assert log_of(tmp_path).read_bytes().startswith(damaged.removesuffix(kept))


def test_a_power_cut_during_a_rewrite_of_the_log_is_survived(tmp_path):
    """A rewrite begins a second file, so the damage need not be in the last."""
    safe, _ = store_job(tmp_path, [])
    first = log_of(tmp_path)
    first.write_bytes(first.read_bytes() + PAGE_OF_ZEROS)
    first.with_name("appendonly.aof.2.incr.aof").write_bytes(PAGE_OF_ZEROS)
    with first.with_name("appendonly.aof.manifest").open("a") as manifest:
        manifest.write("file appendonly.aof.2.incr.aof seq 2 type i\n")
    assert store_job(tmp_path, [safe])[1] == [safe]


@pytest.mark.long
@pytest.mark.parametrize("megabytes", [None, 16])
def test_the_embedded_server_s_memory_is_bounded(megabytes):
    with Service(workers=0, QUIETPATH_STORE_MB=str(megabytes or "")) as service:
        [socket] = {each.laddr for each in embedded_process(service).net_connections("unix")} - {""}
        most = connect(f"unix://{socket}").info("memory")["maxmemory"]
    assert most == (megabytes << 20 if megabytes else pytest.approx(usable_memory() / 2, abs=1 << 20))


@pytest.mark.parametrize(
    ("membership", "file", "limit", "expected"),
    [
        ("0::/pods/ours", "pods/memory.max", "268435456\n", 256 << 20),
        ("0::/", "memory.max", "max\n", psutil.virtual_memory().total),
        ("3:memory:/docker/1f", "memory/memory.limit_in_bytes", "134217728\n", 128 << 20),
        (
            "3:memory:/",
            "memory/memory.limit_in_bytes",
            "9223372036854771712\n",
            psutil.virtual_memory().total,
        ),
    ],
    ids=range(4),
)
def test_usable_memory_honours_a_container_s_limit(tmp_path, membership, file, limit, expected):
    for name, text in {"proc/self/cgroup": membership, f"sys/fs/cgroup/{file}": limit}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_memory(tmp_path) == expected
