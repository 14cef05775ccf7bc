"""Log lines for people, or one JSON object a line for machines."""

import datetime
import json
import logging
import re

log = logging.getLogger("quietpath")
_REDIS_URL = re.compile(r"\b(rediss?|unix)://\S+")


class _Formatter(logging.Formatter):
    def __init__(self, style: str) -> None:
        super().__init__()
        self.style = style

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(
            timespec="milliseconds"
        )
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = _REDIS_URL.sub("<redis>", self.formatException(record.exc_info))
        message = _REDIS_URL.sub("<redis>", record.getMessage())
        if self.style == "json":
            head = {
                "time": time,
                "level": record.levelname.lower(),
                "pid": record.process,
                "message": message,
            }
            return json.dumps(head | fields)
        return " ".join([time[11:19], message, *(f"{name}={value}" for name, value in fields.items())])


def configure(style: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(style))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    # No line shows its source file or its thread, and finding those takes longer than writing it.
    logging._srcfile, logging.logThreads, logging.logMultiprocessing = None, False, False
    log.setLevel(logging.INFO)
    logging.getLogger("rq").addHandler(logging.NullHandler())
    logging.getLogger("rq").propagate = False  # its errors quote the address of Redis


def event(message: str, level: int = logging.INFO, **fields: object) -> None:
    log.log(level, message, extra={"fields": fields})
