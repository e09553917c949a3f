"""SQL over files, lake tables and data frames, on this machine or on a standing cluster."""

from ._connection import Connection, connect, sql
from ._process import Error
from ._result import Result, Timeline

__all__ = ["Connection", "Error", "Result", "Timeline", "connect", "sql"]
