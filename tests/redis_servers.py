"""Debian's redis-server on loopback, and a relay that stands in for a managed service's address."""

import contextlib
import shutil
import socket
import subprocess
import tempfile
import threading

import pytest
import redis

from tests.processes import eventually, free_port

needs_redis_server = pytest.mark.skipif(not shutil.which("redis-server"), reason="install redis-server")


class RedisServer:
    def __init__(self, *options):
        self.port, self.options = free_port(), [str(option) for option in options]
        self.url = f"redis://127.0.0.1:{self.port}"
        self.admin = redis.Redis.from_url(self.url)

    def __enter__(self):
        self.folder = tempfile.TemporaryDirectory()
        where = ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", self.folder.name]
        command = ["redis-server", *where, "--save", "", "--repl-diskless-sync-delay", "0", *self.options]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        eventually(self._answers)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.folder.cleanup()

    def _answers(self):
        with contextlib.suppress(redis.ConnectionError):
            return self.admin.ping()

    def set_user(self, rules):
        """Returns the user's URL."""
        self.admin.execute_command("ACL", "SETUSER", "quietpath", "on", ">hunter2", *rules.split())
        return f"redis://quietpath:hunter2@127.0.0.1:{self.port}"


class Relay:
    """Each new connection goes to the port that is then its `target`, and stays with it."""

    def __init__(self, target):
        self.target, self.listener = target, socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self.listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                far = socket.create_connection(("127.0.0.1", self.target))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    @staticmethod
    def _copy(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()
