"""The rq queue. Each rq job is a turn: it wakes a worker, which then takes tasks until none is left for it.

A turn carries no arguments and no state, so one that is lost or repeated does no harm, and the scheduler
alone decides the order of work although workers listen on a single queue.
"""

import contextlib
from typing import Any

import redis
from rq import Queue
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.utils import import_attribute

from quietpath_workers.trouble import REDIS_TROUBLE

TAKE_TURN = "quietpath_workers.tasks.take_turn"
# A store of job format 1 may hold turns under this name. They are turns like any other, but the name must
# never be imported: a package called `workers` belongs to the user.
_FORMAT_1_TAKE_TURN = "workers.tasks.take_turn"
_HOOKS = (b"success_callback_name", b"failure_callback_name", b"stopped_callback_name", b"webhooks")


class Turn(Job):
    """Whoever can write to Redis can name any function or callback in an rq job. This runs only one."""

    def restore(self, raw_data: Any) -> Any:
        return super().restore({name: value for name, value in raw_data.items() if name not in _HOOKS})

    @property
    def func(self) -> Any:
        is_a_turn = self.func_name in (TAKE_TURN, _FORMAT_1_TAKE_TURN)
        if not is_a_turn or self.instance is not None or self.args or self.kwargs:
            raise PermissionError("this function is not on the allowlist")
        return import_attribute(TAKE_TURN)


class Turns(Queue):
    def __init__(
        self, name: str = "quietpath", connection: redis.Redis | None = None, **options: Any
    ) -> None:
        options.update(job_class=Turn, serializer=JSONSerializer)
        super().__init__(name, connection, **options)

    def add(self, count: int) -> None:
        """Queue `count` turns, ignoring any trouble with Redis.

        The tasks are stored already, so a failure loses nothing: the next sweep adds what is missing.
        """
        if count > 0:
            turn = self.prepare_data(TAKE_TURN, timeout=-1, result_ttl=0, failure_ttl=60)
            with contextlib.suppress(*REDIS_TROUBLE):
                self.enqueue_many([turn] * count)
