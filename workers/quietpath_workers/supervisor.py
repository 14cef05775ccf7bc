"""Keeps the workers (and the embedded server) alive, and recovers what dead workers left behind."""

import logging
import os
import subprocess
import sys
import threading
import time

from quietpath_workers.embedded import EmbeddedServer
from quietpath_workers.jobs import JobStore
from quietpath_workers.leases import Leases
from quietpath_workers.logs import event
from quietpath_workers.settings import Backend
from quietpath_workers.trouble import Alarm

_WATCH_SECONDS, _DRAIN_SECONDS = 0.5, 15
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Supervisor:
    def __init__(self, backend: Backend, workers: int, server: EmbeddedServer | None, greeting: str) -> None:
        self.backend, self.server, self.greeting = backend, server, greeting
        self.leases = Leases(JobStore(backend))
        self.processes = [self._spawn() for _ in range(workers)]
        self._has_checked = self._has_greeted = False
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
        """Do the duties until stopped. One that fails is tried again, and the others are still done."""
        duties = {
            self._revive_server: Alarm("The embedded server cannot be restarted"),
            self._replace_dead_workers: Alarm("A worker cannot be started"),
            self._tend_redis: Alarm("Jobs cannot run"),
        }
        while not self._stopping.wait(_WATCH_SECONDS):
            for duty, alarm in duties.items():
                try:
                    duty()
                    alarm.clear()
                except Exception as error:
                    alarm.ring(error)

    def _revive_server(self) -> None:
        if self.server and self.server.revive():
            event("The embedded server died, and was restarted", logging.WARNING)

    def _replace_dead_workers(self) -> None:
        for index, process in enumerate(self.processes):
            if process.poll() is not None:
                self.processes[index] = self._spawn()
                event("A worker died, and was replaced", logging.WARNING, exit_code=process.returncode)

    def _tend_redis(self) -> None:
        readiness = self.leases.jobs.readiness
        condition = readiness.condition()
        if not self._has_checked:
            for warning in readiness.warnings():
                event(warning, logging.WARNING)
            self._has_checked = True
        self.leases.sweep()
        if condition.workers and not self._has_greeted:
            event(self.greeting)
            self._has_greeted = True

    def drain(self) -> None:
        """Let each worker finish its moment of work. Whatever is still queued stays in Redis."""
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
