"""The Lua scripts in `lua/`. Each is one atomic step of the job store."""

import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import redis

_SHARED = ("records", "scheduler", "claiming")


class Script:
    """Its keyword arguments reach it as the table `given`, and its `texts` as ARGV[2] onwards.

    Only a script that takes on `new_work` is refused by a full Redis. What was accepted can always be ended.
    """

    def __init__(self, client: redis.Redis, name: str, new_work: bool = False, **always: Any) -> None:
        header = "#!lua\n" if new_work else "#!lua flags=allow-oom\n"
        folder = files("quietpath_workers") / "lua"
        sources = [(folder / f"{part}.lua").read_text() for part in (*_SHARED, name)]
        self._script, self._always = client.register_script(header + "\n".join(sources)), always

    def __call__(self, texts: Sequence[str] = (), **arguments: Any) -> Any:
        given = {name: value for name, value in (self._always | arguments).items() if value is not None}
        return self._script(args=[json.dumps(given), *texts])
