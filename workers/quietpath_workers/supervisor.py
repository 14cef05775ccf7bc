"""Keeps the workers (and the embedded server) alive, and recovers what dead workers left behind."""

import logging
import os
import subprocess
import sys
import threading
import time

from quietpath_workers.embedded import EmbeddedServer
from quietpath_workers.jobs import REDIS_TROUBLE, JobStore
from quietpath_workers.leases import Leases
from quietpath_workers.logs import event
from quietpath_workers.settings import Backend

_DRAIN_SECONDS = 15
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Supervisor:
    def __init__(self, backend: Backend, workers: int, server: EmbeddedServer | None, greeting: str) -> None:
        self.backend, self.server, self.greeting = backend, server, greeting
        self.leases = Leases(JobStore(backend))
        self.processes = [self._spawn() for _ in range(workers)]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="supervisor", daemon=True)
        self._thread.start()

    def _spawn(self) -> subprocess.Popen[bytes]:
        # Settings travel in the environment: a command line is public. -P ignores the current folder,
        # where a user's own files could shadow ours or our dependencies'.
        settings = {"QUIETPATH_BACKEND": self.backend.to_json(), "QUIETPATH_SUPERVISOR": str(os.getpid())}
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "quietpath_workers.worker"],
            env=os.environ | _ONE_THREAD | settings,
            stdin=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C reaches only the supervisor, which then drains
        )

    def _watch(self) -> None:
        ready, reachable = False, True
        while not self._stopping.wait(0.5):
            if self.server and self.server.revive():
                event("The embedded server died, and was restarted", logging.WARNING)
            for index, process in enumerate(self.processes):
                if process.poll() is not None:
                    event("A worker died, and was replaced", logging.WARNING, exit_code=process.returncode)
                    self.processes[index] = self._spawn()
            try:
                self.leases.sweep()
                if not ready and (ready := self.leases.jobs.warm_workers() > 0):
                    event(self.greeting)
                    if self.leases.jobs.redis.info("memory").get("maxmemory_policy") != "noeviction":
                        event("Redis may evict jobs: set its maxmemory-policy to noeviction", logging.WARNING)
                if not reachable:
                    event("Redis is back")
                reachable = True
            except REDIS_TROUBLE as error:
                if reachable:
                    event("Redis is away; waiting for it", logging.WARNING, cause=type(error).__name__)
                reachable = False

    def drain(self) -> None:
        """Let each worker finish its slice. Whatever is still queued stays in Redis."""
        self._stopping.set()
        self._thread.join()
        for process in self.processes:
            process.terminate()
        deadline = time.monotonic() + _DRAIN_SECONDS
        for process in self.processes:
            try:
                process.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
