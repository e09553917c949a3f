"""A progress line, on a terminal or in a notebook."""

import sys
import time

PATIENCE_S = 0.5


class Progress:
    def __init__(self, is_wanted: bool | None) -> None:
        self._is_wanted = sys.stderr.isatty() or "ipykernel" in sys.modules if is_wanted is None else is_wanted
        self._began = time.monotonic()
        self._width = 0

    def show(self, operators: list[int] | None) -> None:
        elapsed = time.monotonic() - self._began
        if self._is_wanted and elapsed >= PATIENCE_S:
            line = f"{elapsed:.1f} s" + (f", {operators[0]} of {operators[1]} operators done" if operators else "")
            self._width = max(self._width, len(line))
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)

    def erase(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
