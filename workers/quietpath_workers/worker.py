"""One worker process: warm kernels, an rq SimpleWorker, and a heartbeat. The supervisor starts it."""

import contextlib
import gc
import os
import signal
import threading
import time
import warnings
from typing import Any

from rq import SimpleWorker
from rq.serializers import JSONSerializer

from quietpath.engine.warmup import warm_up
from quietpath_workers import logs, pausing
from quietpath_workers.cache import RedisStore
from quietpath_workers.jobs import JobStore
from quietpath_workers.records import WORKERS
from quietpath_workers.settings import Backend, connect
from quietpath_workers.tasks import Runner
from quietpath_workers.trouble import REDIS_TROUBLE
from quietpath_workers.turns import Turn, Turns

_BEAT_SECONDS = 0.4
_RQ_TTL_SECONDS = 20  # rq waits 15 s less for a turn, and then writes; so it soon notices that it cannot
_REDIS_TIMEOUT_SECONDS = 10


class _Worker(SimpleWorker):
    max_connection_wait_time = 1.0

    def subscribe(self) -> None:
        """Take no commands from Redis: cancellation is a job's status, and shutdown is a signal."""

    def _install_signal_handlers(self) -> None:
        """Leave our own signal handler in place, since it must also serve while rq is not running."""

    def execute_job(self, job: Any, queue: Any) -> None:
        super().execute_job(job, queue)
        self._stop_requested = Runner.current.draining()


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_BEAT_SECONDS)
    os._exit(1)


def _keep_beating(runner: Runner) -> None:
    """Send heartbeats until the worker has drained. This runs beside the kernels, which release the GIL."""
    while not runner.draining() or runner.task:
        try:
            runner.leases.beat(runner.name, runner.task)
            runner.forget_ended_jobs()
            runner.alarm.clear()
        except Exception as error:
            runner.alarm.ring(error)
        time.sleep(_BEAT_SECONDS)


def _rq_worker(backend: Backend) -> _Worker:
    client = connect(backend.redis_url, _RQ_TTL_SECONDS)
    options: dict[str, Any] = {"serializer": JSONSerializer, "job_class": Turn, "queue_class": Turns}
    return _Worker([Turns(connection=client)], connection=client, worker_ttl=_RQ_TTL_SECONDS, **options)


def main() -> None:
    parent = int(os.environ["QUIETPATH_SUPERVISOR"])
    threading.Thread(target=_exit_with_parent, args=[parent], daemon=True).start()
    backend = Backend.from_json(os.environ["QUIETPATH_BACKEND"])
    logs.configure(backend.log_format)
    warnings.filterwarnings("ignore", module="rq")  # that it may not ask Redis for its own address
    warm_up(logs.event)
    gc.freeze()  # numba's object graph would make every full collection a long pause

    jobs, stopping = JobStore(backend, _REDIS_TIMEOUT_SECONDS), threading.Event()
    Runner.current = runner = Runner(jobs, RedisStore(backend, pausing.waiting), stopping.is_set)

    def stop(*_: object) -> None:
        """Shut the worker down. One that is at work ends its turn first."""
        stopping.set()
        if not runner.is_in_turn:
            raise SystemExit

    signal.signal(signal.SIGTERM, stop)
    threading.Thread(target=_keep_beating, args=[runner], daemon=True).start()
    try:
        while not stopping.is_set():
            with contextlib.suppress(*REDIS_TROUBLE):
                _rq_worker(backend).work(logging_level="CRITICAL")
            # rq gives up when Redis is away or full. The process stays warm, and ends what was accepted.
            runner.take_turn()
            time.sleep(0 if stopping.is_set() else _BEAT_SECONDS)
    finally:
        with contextlib.suppress(*REDIS_TROUBLE):
            jobs.redis.zrem(WORKERS, runner.name)


if __name__ == "__main__":
    main()
