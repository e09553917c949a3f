"""Uses the installed wheel. Run it with the Python of a fresh environment, outside the checkout."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import deltalake
import evenkeel
import pandas
import polars
import pyarrow as pa

ENDLESS = "select count(*) from range(100000000000) a(n) where n % 7 = 9"


def test_a_join_of_frames_on_two_nodes() -> None:
    orders = pandas.DataFrame({"customer": [n % 3 for n in range(3000)], "amount": [2] * 3000})
    with evenkeel.connect(nodes=2, threads=1, settings={"join_distribution": "partitioned"}) as connection:
        connection.register("customers", polars.DataFrame({"id": [0, 1, 2], "name": ["<b>", "x", "x"]}))
        join = "select name, sum(amount) total from orders join customers on customer = id group by all order by all"
        result = connection.sql(join, trace=True)
        assert result.fetchall() == [("<b>", 2000), ("x", 4000)]
        assert result.df().total.sum() == result.pl()["total"].sum() == orders.amount.sum()
        assert pa.table(result).equals(result.arrow())
        assert "<td>&lt;b&gt;</td>" in result._repr_html_() and repr(result).endswith("2 rows")
        assert "node-2" in result.timeline()._repr_html_()


def test_an_error_and_an_interrupt_leave_the_connection_usable() -> None:
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    for script, expected in [(ENDLESS, KeyboardInterrupt), ("from nowhere", evenkeel.Error)]:
        try:
            evenkeel.sql(script)
            raise AssertionError(script)
        except expected:
            assert evenkeel.sql("select 1; select 2").fetchone() == (2,)


def test_another_engine_reads_a_kept_table() -> None:
    with tempfile.TemporaryDirectory() as warehouse:
        with evenkeel.connect(warehouse=warehouse) as connection:
            columns = "n, 'a b' || (n % 2) k, timestamp '2024-01-01' t, [n] l, n::decimal(9, 2) d"
            connection.sql(f"create table t partitioned by (k) as select {columns} from range(10) r(n)")
            connection.sql("insert into t (n) values (100);" * 51)
        rows = deltalake.DeltaTable(f"{warehouse}/t").to_pyarrow_table()
        assert sum(rows["n"].to_pylist()) == 5145 and set(rows["k"].to_pylist()) == {"a b0", "a b1", None}


def test_no_process_outlives_a_killed_python() -> None:
    script = f"import evenkeel; c = evenkeel.connect(nodes=2); print(flush=True); c.sql({ENDLESS!r})"
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as python:
        assert python.stdout and python.stdout.readline()
        family = [str(python.pid)]
        for parent in family:
            for children in Path(f"/proc/{parent}/task").glob("*/children"):
                family += children.read_text().split()
        python.kill()
    assert len(family) == 4

    def is_running(pid: str) -> bool:
        try:
            return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
        except OSError:
            return False

    while any(map(is_running, family)):
        time.sleep(0.05)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, test in list(globals().items()):
        if name.startswith("test_"):
            test()
            print("passed:", name)
