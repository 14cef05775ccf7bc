"""One worker process: warm kernels, an rq SimpleWorker, and a heartbeat. The supervisor starts it."""

import contextlib
import gc
import os
import signal
import threading
import time
import uuid

from rq import SimpleWorker
from rq.serializers import JSONSerializer

from quietpath.engine.warmup import warm_up
from quietpath_workers import logs
from quietpath_workers.cache import RedisStore
from quietpath_workers.jobs import REDIS_TROUBLE, WORKERS, JobStore
from quietpath_workers.settings import Backend, connect
from quietpath_workers.tasks import Runner
from quietpath_workers.turns import Turn, Turns

_BEAT_SECONDS = 0.4


class _Worker(SimpleWorker):
    max_connection_wait_time = 1.0

    def subscribe(self) -> None:
        """Takes no commands from Redis: cancellation is a job's status, and shutdown is a signal."""


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_BEAT_SECONDS)
    os._exit(1)


def _keep_beating(runner: Runner, name: str) -> None:
    """Runs beside the kernels, which release the GIL."""
    while not runner.draining() or runner.task:
        with contextlib.suppress(*REDIS_TROUBLE):
            task = runner.task
            if not runner.leases.beat(name, task) and task and task is runner.task:
                runner.unwanted.set()
        time.sleep(_BEAT_SECONDS)


def main() -> None:
    parent = int(os.environ["QUIETPATH_SUPERVISOR"])
    threading.Thread(target=_exit_with_parent, args=[parent], daemon=True).start()
    backend = Backend.from_json(os.environ["QUIETPATH_BACKEND"])
    logs.configure(backend.log_format)
    warm_up(logs.event)
    gc.freeze()  # numba's object graph would make every full collection a long pause

    jobs, name = JobStore(backend, timeout=10), uuid.uuid4().hex
    worker: _Worker | None = None

    def draining() -> bool:
        return worker is not None and worker._shutdown_requested_date is not None

    Runner.current = runner = Runner(jobs, RedisStore(backend, timeout=10), draining)
    threading.Thread(target=_keep_beating, args=[runner, name], daemon=True).start()
    while not draining():  # rq gives up when Redis goes away between jobs; the warm process need not
        with contextlib.suppress(*REDIS_TROUBLE):
            client = connect(backend.redis_url, timeout=60)
            options = {
                "serializer": JSONSerializer,
                "job_class": Turn,
                "queue_class": Turns,
                "worker_ttl": 45,
            }
            worker = _Worker([Turns(connection=client)], connection=client, **options)  # type: ignore[arg-type]
            worker.work(logging_level="CRITICAL")
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        time.sleep(0 if draining() else 0.5)
    with contextlib.suppress(*REDIS_TROUBLE):
        jobs.redis.zrem(WORKERS, name)


if __name__ == "__main__":
    main()
