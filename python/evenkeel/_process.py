"""The `evenkeel session` process behind a connection. It ends when its standard input does."""

import importlib.metadata
import json
import os
import queue
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any

MESSAGES_MAX = 16
PATIENCE_S = 5

Handler = Callable[[str, Any], None]


class Error(Exception):
    """A statement has failed, or a connection could not be made."""


def binary() -> str:
    if given := os.environ.get("EVENKEEL_BINARY"):
        return given
    for file in importlib.metadata.files("evenkeel") or []:
        if file.name == "evenkeel":
            return str(file.locate())
    raise Error("the evenkeel binary is missing; install the wheel again, or set EVENKEEL_BINARY")


def read_messages(output: IO[bytes], messages: "queue.Queue[tuple[str, Any]]") -> None:
    """Runs on a thread of its own, where Ctrl-C cannot cut a message in two."""
    with output:
        for line in output:
            if line.endswith(b"\n"):
                ((kind, value),) = json.loads(line).items()
                messages.put((kind, output.read(value) if kind == "bytes" else value))
    messages.put(("end", None))


def stop(child: "subprocess.Popen[bytes]", log: IO[bytes], owner: int) -> None:
    if os.getpid() != owner:
        return
    try:
        # A forked process may hold the pipe open, but an empty line ends the session too.
        if child.stdin:
            with child.stdin:
                child.stdin.write(b"\n")
        child.wait(PATIENCE_S)
    except (OSError, subprocess.TimeoutExpired):
        child.kill()
        child.wait()
    log.close()


class Process:
    def __init__(self, flags: list[str]) -> None:
        self._log = tempfile.TemporaryFile()
        # In a session of its own it does not get the terminal's Ctrl-C.
        self._child = subprocess.Popen(
            [binary(), "session", *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,
        )
        self.close = weakref.finalize(self, stop, self._child, self._log, os.getpid())
        self._messages: queue.Queue[tuple[str, Any]] = queue.Queue(MESSAGES_MAX)
        threading.Thread(target=read_messages, args=(self._child.stdout, self._messages), daemon=True).start()
        self._receive(None)

    def ask(self, request: dict[str, Any], handle: Handler | None = None) -> str | None:
        """Passes the messages of the answer to `handle`, and returns the page of the trace, if there is one."""
        if not self.close.alive:
            raise Error("the connection is closed")
        try:
            self._send(request)
            return self._receive(handle)
        except Error:
            raise
        except BaseException:
            self._cancel()
            raise

    def _cancel(self) -> None:
        self._send("cancel")
        try:
            self._receive(None, PATIENCE_S)
        except Error:
            pass
        except BaseException:
            # The rest of this answer would be taken for the next one.
            self.close()

    def _send(self, request: object) -> None:
        assert self._child.stdin
        try:
            self._child.stdin.write(json.dumps(request).encode() + b"\n")
            self._child.stdin.flush()
        except BrokenPipeError:
            pass  # Its last message says why.

    def _receive(self, handle: Handler | None, timeout: float | None = None) -> str | None:
        while True:
            kind, value = self._messages.get(timeout=timeout)
            if kind == "done":
                return None if value is None else str(value)
            if kind == "error":
                raise Error(value)
            if kind == "end":
                self._log.seek(0)
                reason = self._log.read(10_000).decode(errors="replace").strip().removeprefix("error: ")
                self.close()
                raise Error(reason or "the evenkeel process has ended")
            if handle:
                handle(kind, value)
