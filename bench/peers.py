"""Times DuckDB, Polars and DataFusion on the files and queries of an `evenkeel bench` run, and adds their times.

    pip install duckdb polars datafusion pyarrow
    evenkeel gen tpch --output tpch
    evenkeel bench tpch --data tpch --output results.json
    python bench/peers.py tpch results.json
    evenkeel bench show results.json

Each engine reads the Parquet files for every run, with all the cores. Their answers are not checked.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

Run = Callable[[str], object]


def files(table: Path) -> str:
    return f"{table}/*.parquet" if table.is_dir() else str(table)


def duckdb(tables: list[Path]) -> tuple[str, Run]:
    import duckdb

    database = duckdb.connect()
    for table in tables:
        database.read_parquet(files(table)).create_view(table.stem)
    return f"DuckDB {duckdb.__version__}", lambda sql: database.sql(sql).to_arrow_table()


def polars(tables: list[Path]) -> tuple[str, Run]:
    import polars

    context = polars.SQLContext({table.stem: polars.scan_parquet(files(table)) for table in tables})
    return f"Polars {polars.__version__}", lambda sql: context.execute(sql).collect(engine="streaming")


def datafusion(tables: list[Path]) -> tuple[str, Run]:
    import datafusion

    context = datafusion.SessionContext()
    for table in tables:
        context.register_parquet(table.stem, str(table))
    return f"DataFusion {datafusion.__version__}", lambda sql: context.sql(sql).collect()


def timing(run: Run, sql: str, runs: int) -> dict[str, object]:
    seconds = []
    try:
        for _ in range(1 + runs):
            began = time.perf_counter()
            run(sql)
            seconds.append(time.perf_counter() - began)
    except Exception as error:
        return {"seconds": [], "fault": " ".join(str(error).split())[:200]}
    return {"seconds": seconds[1:], "fault": None}


def main() -> None:
    engines = {engine.__name__: engine for engine in (duckdb, polars, datafusion)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of tables")
    parser.add_argument("results", type=Path, help="what `evenkeel bench --output` wrote")
    parser.add_argument("--queries", type=Path, help="the folder of .sql files; by default DATA/_queries")
    parser.add_argument("--engines", nargs="+", choices=engines, default=list(engines))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()

    results = json.loads(arguments.results.read_text())
    if results["version"] != 1:
        sys.exit(f"{arguments.results} has version {results['version']}, and this script reads version 1")
    tables = [path for path in sorted(arguments.data.iterdir()) if not path.name.startswith(("_", "."))]
    folder = arguments.queries or arguments.data / "_queries"
    texts = [(folder / f"{query}.sql").read_text() for query in results["queries"]]
    for engine in arguments.engines:
        name, run = engines[engine](tables)
        print(name, file=sys.stderr)
        series = {"name": name, "timings": [timing(run, sql, arguments.runs) for sql in texts]}
        results["series"] = [*(other for other in results["series"] if other["name"] != name), series]
    partial = arguments.results.with_suffix(".partial")
    partial.write_text(json.dumps(results, indent=2))
    partial.replace(arguments.results)


if __name__ == "__main__":
    main()
