"""Whether a job could really run, and if not, why."""

from dataclasses import dataclass

import redis
from redis.exceptions import NoPermissionError

from quietpath.api.errors import QuietpathError
from quietpath_workers.records import ENDED_CHANNEL, FORMAT, LEAST_RESULT_BYTES
from quietpath_workers.scripts import Script
from quietpath_workers.trouble import FULL

# A script that is denied a command half-way is not undone, so they are checked first. Each has as many
# arguments as Redis asks for, and K stands for its keys.
_OUR_COMMANDS = (
    "get K", "set K 0", "del K", "unlink K", "exists K", "expire K 0", "persist K", "ttl K", "scan 0",
    "incrby K 0", "decrby K 0", "llen K", "sadd K 0", "srem K 0", "scard K", "smismember K 0",
    "hget K 0", "hmget K 0", "hgetall K", "hkeys K", "hset K 0 0", "hdel K 0",
    "hincrby K 0 0", "hincrbyfloat K 0 0",
    "zadd K 0 0", "zincrby K 0 0", "zscore K 0", "zrem K 0", "zcard K", "zcount K 0 0",
    "zrange K 0 0", "zrangebyscore K 0 0", "zrevrangebylex K + -", "zremrangebyscore K 0 0",
)  # fmt: skip
_RQ_COMMANDS = (
    "multi",
    "exec",
    "rpush K 0",
    "blpop K 0",
    "blmove K K left right 0",
    "lrem K 0 0",
    "hset K 0 0",
)
_COMMANDS = [
    command.replace("K", key).split()
    for key, commands in (("qp:*", _OUR_COMMANDS), ("rq:*", _RQ_COMMANDS))
    for command in commands
]


@dataclass(frozen=True)
class Condition:
    has_room: bool
    workers: int  # that are warm, and can read the jobs which this release stores


class Readiness:
    def __init__(self, client: redis.Redis) -> None:
        self.redis = client
        self._probe = Script(client, "probe", format=FORMAT, commands=_COMMANDS, bytes=2 * LEAST_RESULT_BYTES)

    def condition(self) -> Condition:
        """Return whether Redis has free memory for a job, and how many workers are warm.

        Raise unless Redis is there, takes writes, and allows this user all that is needed.
        """
        denied, has_room, workers = self._probe()
        if denied:
            commands = ", ".join(" ".join(_name_and_key(command)) for command in denied)
            raise NoPermissionError(commands)
        return Condition(bool(has_room), workers)

    def ready_workers(self) -> int:
        """Return the number of warm workers, or raise if a new job could not run."""
        condition = self.condition()
        if not condition.has_room:
            raise QuietpathError(FULL, status=503)
        self.redis.set("qp:probe", 1, ex=1)  # which a full Redis refuses, whether or not it allows INFO
        if not condition.workers:
            message = "No worker of this release is warm yet. A first start compiles its kernels."
            raise QuietpathError(message, status=503)
        return condition.workers

    def warnings(self) -> list[str]:
        """Return warnings of the Redis settings and permissions that are missing but not essential."""
        found = []
        try:
            if self.redis.info("memory").get("maxmemory_policy") != "noeviction":
                found.append("Redis may evict jobs: set its maxmemory-policy to noeviction")
        except redis.ResponseError:
            found.append(
                "Redis denies INFO, so jobs are taken until it is full, with no room kept for results"
            )
        try:
            self.redis.publish(ENDED_CHANNEL, "")
        except redis.ResponseError:
            found.append(f"Redis denies the channel {ENDED_CHANNEL}, so held replies poll for their jobs")
        return found


def _name_and_key(command: bytes) -> list[str]:
    name, *arguments = command.decode().split()
    return [name.upper(), *(f"on {key}" for key in arguments[:1] if ":" in key)]
