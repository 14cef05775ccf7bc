"""What is wrong with Redis, in words that are safe to show and to log: no address and no password."""

import logging

import redis
from redis.exceptions import AuthenticationError, NoPermissionError

from quietpath.api.errors import QuietpathError
from quietpath_workers.failover import DemotedError
from quietpath_workers.logs import event

REDIS_TROUBLE = (redis.RedisError, OSError)
FULL = "Redis is full, so no new job is taken. Earlier jobs are safe."


def cause_of(error: BaseException) -> str:
    if isinstance(error, QuietpathError):
        return error.detail
    if isinstance(error, redis.OutOfMemoryError):
        return FULL
    if isinstance(error, DemotedError):
        return "Redis is a read-only replica; its address must lead to the primary. Accepted jobs are safe."
    if isinstance(error, AuthenticationError):
        return "Redis refuses the user name or password in its URL."
    if isinstance(error, NoPermissionError):
        return (
            f"Redis denies its user permission: {_first_sentence(error)}. The manual gives the ACL it needs."
        )
    if isinstance(error, redis.ResponseError) and "MISCONF" in str(error):
        return "Redis cannot write to its disk, which may be full. No job is taken; earlier jobs are safe."
    if isinstance(error, redis.ResponseError):
        return f"Redis refuses a command: {_first_sentence(error)}."
    if isinstance(error, redis.RedisError):
        return "Redis is away. Accepted jobs are safe; try again shortly."
    return f"{type(error).__name__}: {error}"


def _first_sentence(error: redis.RedisError) -> str:
    """Return a Redis error's own message, cut to 200 characters.

    A pipeline's error begins by quoting the command, and a script's ends with its hash. Both are removed.
    """
    return str(error).rpartition("caused error: ")[2].partition(" script: ")[0][:200].rstrip(".")


class Alarm:
    """Logs a trouble once when it begins or changes, and once when it ends."""

    def __init__(self, subject: str) -> None:
        self.subject = subject
        self.cause: str | None = None

    def ring(self, error: BaseException) -> None:
        if (cause := cause_of(error)) != self.cause:
            self.cause = cause
            event(f"{self.subject}. {cause}", logging.WARNING, cause=type(error).__name__)

    def clear(self) -> None:
        if self.cause:
            self.cause = None
            event(f"No longer so: {self.subject}")
