"""What a statement gives back, and how a notebook shows it."""

import html
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ._process import Error

if TYPE_CHECKING:
    import pandas
    import polars

END_ROWS = 10
CELL_CHARACTERS_MAX = 60


def rows_of(table: pa.Table) -> list[tuple[Any, ...]]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def shown(value: object) -> str:
    text = "NULL" if value is None else str(value)
    text = text if len(text) <= CELL_CHARACTERS_MAX else text[: CELL_CHARACTERS_MAX - 1] + "…"
    return text if text.isprintable() else repr(text)[1:-1]


class Timeline:
    """How the load moved among the workers and nodes."""

    def __init__(self, page: str) -> None:
        self._page = page

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a page that needs nothing else."""
        Path(path).write_text(self._page, encoding="utf-8")

    def _repr_html_(self) -> str:
        page = html.escape(self._page)
        return f'<iframe sandbox="allow-scripts" style="width:100%;height:40em;border:0" srcdoc="{page}"></iframe>'


class Result:
    """All rows of a statement. One such as CREATE TABLE has no columns."""

    def __init__(self, table: pa.Table, page: str | None) -> None:
        self._table = table
        self._page = page

    @property
    def columns(self) -> list[str]:
        return list(self._table.column_names)

    def arrow(self) -> pa.Table:
        return self._table

    def df(self) -> "pandas.DataFrame":
        return self._table.to_pandas(date_as_object=False)

    def pl(self) -> "polars.DataFrame":
        import polars

        return polars.DataFrame(self._table)

    def fetchall(self) -> list[tuple[Any, ...]]:
        return rows_of(self._table)

    def fetchone(self) -> tuple[Any, ...] | None:
        """The first row."""
        return next(iter(rows_of(self._table.slice(0, 1))), None)

    def timeline(self) -> Timeline:
        if self._page is None:
            raise Error("there is no trace; run a query with trace=True")
        return Timeline(self._page)

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.__arrow_c_stream__(requested_schema)

    def _cells(self) -> list[list[str]]:
        """The header, and the first and last rows."""
        if len(self) <= 2 * END_ROWS:
            rows = self.fetchall()
        else:
            gap = ("…",) * len(self.columns)
            rows = [*rows_of(self._table[:END_ROWS]), gap, *rows_of(self._table[-END_ROWS:])]
        return [[shown(value) for value in row] for row in [self.columns, *rows]]

    def _count(self) -> str:
        return f"{len(self):,} {'row' if len(self) == 1 else 'rows'}" if self.columns else ""

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["─" * width for width in widths])
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, self._count()]).strip()

    def _repr_html_(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        header, *rows = self._cells()
        body = "".join(line("td", row) for row in rows)
        return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table><p>{self._count()}</p>"
