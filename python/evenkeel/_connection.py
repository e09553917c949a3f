"""Connections, and the data frames that their statements read."""

import contextlib
import os
import re
import sys
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import pyarrow as pa

from ._process import Error, Process
from ._progress import Progress
from ._result import Result

StrPath = str | os.PathLike[str]
BATCH_ROWS = 65_536


def is_frame(value: object) -> bool:
    return hasattr(type(value), "__arrow_c_stream__") or hasattr(type(value), "__dataframe__")


def variables_of(caller: FrameType) -> dict[str, object]:
    return {**caller.f_globals, **caller.f_locals}


class Connection:
    """A session, with its own temporary tables, views and settings. `connect` makes one."""

    def __init__(self, flags: list[str], progress: bool | None) -> None:
        self._process = Process(flags)
        self._progress = progress
        self._lock = threading.RLock()
        self._folder = tempfile.TemporaryDirectory(prefix="evenkeel-frames-")
        self._frames: dict[str, Path] = {}

    def sql(self, script: str, *, trace: bool = False) -> Result:
        """Runs statements, and returns the last one's result. A table that is not found may be a variable's frame."""
        return self._run_among(script, trace, variables_of(sys._getframe(1)))

    def register(self, name: str, table: object) -> None:
        """Makes a temporary table of a path, or of a copy of a pandas, Polars or Arrow frame."""
        with self._lock:
            if isinstance(table, str | os.PathLike):
                self._process.ask({"register": {"name": name, "path": os.fspath(table)}})
                return
            rows = pa.table(table)
            handle, path = tempfile.mkstemp(".arrow", dir=self._folder.name)
            with open(handle, "wb") as file, pa.ipc.new_file(file, rows.schema) as writer:
                writer.write_table(rows.unify_dictionaries(), BATCH_ROWS)
            self._process.ask({"load": {"name": name, "path": path}})
            self._forget(name)
            self._frames[name] = Path(path)

    def unregister(self, name: str) -> None:
        """Drops a table that `register` has made."""
        with self._lock:
            self._run('drop table "{}"'.format(name.replace('"', '""')), False)
            self._forget(name)

    def close(self) -> None:
        self._process.close()
        self._folder.cleanup()

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _forget(self, name: str) -> None:
        if old := self._frames.pop(name, None):
            old.unlink()

    def _run_among(self, script: str, trace: bool, variables: Mapping[str, object]) -> Result:
        words = set(re.findall(r"\w+", script.lower()))
        frames = {name.lower(): value for name, value in variables.items() if name.lower() in words and is_frame(value)}
        with self._lock, contextlib.ExitStack() as borrowed:
            if frames:
                listing = "select lower(table_name) from information_schema.tables where table_schema = 'public'"
                made = re.findall(r'\bcreate\b[\w\s]*?\b(?:table|view)\s+(?:if not exists\s+)?"?(\w+)', script.lower())
                for name in frames.keys() - {name for (name,) in self._run(listing, False).fetchall()} - set(made):
                    self.register(name, frames[name])
                    borrowed.callback(self._give_back, name)
            return self._run(script, trace)

    def _give_back(self, name: str) -> None:
        with contextlib.suppress(Error):
            self.unregister(name)

    def _run(self, script: str, trace: bool) -> Result:
        stream, progress = bytearray(), Progress(self._progress)

        def handle(kind: str, value: Any) -> None:  # noqa: ANN401
            if kind == "result":
                stream.clear()
            elif kind == "bytes":
                stream.extend(value)
            else:
                progress.show(value)

        try:
            page = self._process.ask({"run": {"script": script, "folder": os.getcwd(), "trace": trace}}, handle)
        finally:
            progress.erase()
        return Result(pa.ipc.open_stream(stream).read_all() if stream else pa.table({}), page)


def connect(
    url: str | None = None,
    *,
    keys: StrPath | None = None,
    data: StrPath | None = None,
    warehouse: StrPath | None = None,
    nodes: int | None = None,
    threads: int | None = None,
    memory: str | None = None,
    settings: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> Connection:
    """Connects to the standing cluster at `url`, or else starts a cluster on this machine.

    The arguments mean what the flags of `evenkeel sql` do. By default, progress shows on a terminal and in a notebook.
    """
    given = dict(connect=url, keys=keys, data=data, warehouse=warehouse, nodes=nodes, threads=threads, memory=memory)
    flags = [f"--{name}={value}" for name, value in given.items() if value is not None]
    return Connection(flags + [f"--set={name}={value}" for name, value in (settings or {}).items()], progress)


_usual: dict[int, Connection] = {}
_usual_lock = threading.Lock()


def sql(script: str, *, trace: bool = False) -> Result:
    """`Connection.sql` on a connection to this machine, which the first call makes."""
    with _usual_lock:
        connection = _usual.get(os.getpid())
        if connection is None or not connection._process.close.alive:
            connection = _usual[os.getpid()] = connect()
    return connection._run_among(script, trace, variables_of(sys._getframe(1)))
