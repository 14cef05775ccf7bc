"""Real services on loopback, for tests and benchmarks. Only processes started here are ever signalled."""

import atexit
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import weakref
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil

from quietpath import Batch, Job

COMMAND = str(Path(sys.executable).with_name("quietpath"))
_STATE = tempfile.mkdtemp(prefix="quietpath-state-")  # in place of the state folder in the user's home
atexit.register(shutil.rmtree, _STATE, ignore_errors=True)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return outcome


def clean_environment(**settings):
    kept = {
        k: v for k, v in os.environ.items() if not k.startswith("QUIETPATH_") or k.endswith("KERNEL_CACHE")
    }
    return kept | {"XDG_STATE_HOME": _STATE} | settings


def bearer(key):
    return {"authorization": f"Bearer {key}"}


class Service:
    def __init__(self, *flags, workers=1, **settings):
        self.port, self.workers = free_port(), workers
        self.url = f"http://127.0.0.1:{self.port}"
        self.command = [
            COMMAND,
            "serve",
            "--port",
            str(self.port),
            "--workers",
            str(workers),
            *map(str, flags),
        ]
        state = tempfile.mkdtemp(dir=_STATE)  # its own, since an earlier service may have had its port
        weakref.finalize(self, shutil.rmtree, state, ignore_errors=True)
        self.environment = clean_environment(**{"XDG_STATE_HOME": state} | settings)
        self.log_file = tempfile.NamedTemporaryFile(suffix=".log")  # noqa: SIM115
        self.http = httpx.Client(base_url=self.url, timeout=90, trust_env=False)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.process = subprocess.Popen(self.command, env=self.environment, stderr=self.log_file)
        try:
            eventually(self.is_ready, 400)
        except BaseException:
            self.stop()
            raise
        return self

    def is_ready(self):
        assert self.process.poll() is None, self.log
        try:
            return self.http.get("/ready").json().get("workers", 0) >= self.workers
        except httpx.TransportError:
            return False

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    @property
    def log(self):
        return Path(self.log_file.name).read_text()

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def worker_processes(self):
        alive = [child for child in self.descendants() if child.status() != psutil.STATUS_ZOMBIE]
        return [child for child in alive if "quietpath_workers.worker" in child.cmdline()]

    def submit(self, request, route="/price", **options):
        reply = self.http.post(route, json=request, params={"wait": 0}, **options)
        assert reply.status_code in (200, 202), reply.text
        return reply.json()["id"]

    def job(self, job_id, wait=0, **options):
        reply = self.http.get(f"/jobs/{job_id}", params={"wait": wait}, **options)
        return Job.model_validate(reply.raise_for_status().json())

    def result(self, job_id):
        job = self.job(job_id, wait=60)
        assert job.status == "succeeded", job
        return job.result

    def price(self, request, route="/price"):
        return self.result(self.submit(request, route))

    def batch(self, requests, **options):
        reply = self.http.post("/batch?wait=0", json={"requests": requests}, **options)
        assert reply.status_code in (200, 202), reply.text
        return Batch.model_validate(reply.json())

    def ended_batch(self, batch, **options):
        def ended():
            reply = self.http.get(f"/batches/{batch.id}?wait=30", **options).raise_for_status()
            return (found := Batch.model_validate(reply.json())).ended and found

        return eventually(ended, 600)

    def under_way(self, job_id):
        """The job, once some of its paths are in."""
        return eventually(lambda: (job := self.job(job_id)).progress and job.progress.paths and job)


@contextmanager
def workers_alone(**settings):
    process = subprocess.Popen([COMMAND, "worker", "--workers", "1"], env=clean_environment(**settings))
    try:
        yield process
    finally:
        process.terminate()
        process.wait(60)
