"""What a user does with the compose clusters, and what may befall them. Run it with run.sh."""

import argparse
import itertools
import random
import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import adbc_driver_flightsql.dbapi as flightsql
from cluster import Cluster, Container, eventually, json_rows

Rows = list[tuple[object, ...]]

ENDLESS = "select max(a.l_tax + b.l_tax + c.l_tax) from lineitem a, lineitem b, lineitem c"
# A full join, so that copies of the hot bucket have marks to return when the fault comes.
SKEWED = """select count(*), count(price), count(score)
from offers full join visits on offers.topic = visits.topic and (price + score) % 900 = 0"""
ROUND_S_MAX = 90
NOTICE_S_MAX = 5


def rows(connection: flightsql.Connection, sql: str, *parameters: object) -> Rows:
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters or None)
        return list(cursor.fetchall())


def error_of(action: Callable[[], object]) -> str:
    try:
        action()
    except Exception as error:
        return str(error)
    raise AssertionError("it should have failed")


class Reference:
    """The TPC-H answers of one node that reads all the files itself."""

    def __init__(self, cluster: Cluster) -> None:
        self.queries = {name: sql for name, sql in cluster.queries().items() if name.startswith("q")}
        alone = ("sql", "--data", "/data", "--format", "json")
        self.answers = {name: cluster.inside(*alone, text=sql) for name, sql in self.queries.items()}
        assert len(self.answers) == 22

    def check(self, cluster: Cluster) -> None:
        with cluster.connect() as connection:
            # On small data, the defaults use one node and no disk. The command tries those.
            rows(connection, "set home_size = maximum")
            rows(connection, "set spilling = always")
            for name, sql in self.queries.items():
                remote = ("sql", "--connect", "grpc://localhost:7701", "--format", "json")
                assert cluster.inside(*remote, text=sql) == self.answers[name], f"{name} by --connect"
                for got, want in zip(rows(connection, sql), json_rows(self.answers[name]), strict=True):
                    plain = [float(str(a)) if isinstance(b, float) else a for a, b in zip(got, want, strict=True)]
                    assert list(map(str, plain)) == list(map(str, want)), f"{name} by ADBC: {got}"
        print("  22 answers agree, by --connect and by ADBC")


def clients(cluster: Cluster) -> None:
    assert "token" in error_of(lambda: rows(cluster.connect("0" * 64), "select 1"))
    url = f"grpc://127.0.0.1:{cluster.environment['FLIGHT_PORT']}"
    with flightsql.connect(url, {"username": "anyone", "password": cluster.token}, autocommit=True) as connection:
        named = "select n_name from nation where n_nationkey = {} or n_name = {} order by 1"
        assert rows(connection, named.format("$1", "$2"), 6, "PERU") == [("FRANCE",), ("PERU",)]
        assert rows(connection, named.format("?", "?"), 7, "x' or 'a' = 'a") == [("GERMANY",)]
        rows(connection, "create view regions as select r_name from region")
        assert rows(connection, "select count(*) from regions") == [(5,)]
        assert "nowhere" in error_of(lambda: rows(connection, "select * from nowhere"))
        assert "zero" in error_of(lambda: rows(connection, "select 1 / n_regionkey from nation"))

        assert connection.adbc_get_info()["vendor_name"] == "evenkeel"
        assert connection.adbc_get_table_types() == ["TABLE", "VIEW"]
        assert connection.adbc_get_table_schema("region").names == ["r_regionkey", "r_name", "r_comment"]
        catalog = connection.adbc_get_objects(depth="tables").read_all().to_pylist()[0]
        tables = {table["table_name"] for table in catalog["catalog_db_schemas"][0]["db_schema_tables"]}
        assert {"lineitem", "regions"} <= tables

        # Billions of rows: the nodes must wait for the reader, and stop when it does.
        with connection.cursor() as cursor:
            cursor.execute("select a.l_tax from lineitem a, lineitem b")
            assert cursor.fetchone()
            eventually("they wait", lambda: cluster.metric("node_queries") > 0.5 > cluster.metric("node_busy_ratio"))
        cluster.wait_until_idle()
        cancelled(connection, 0.5)
        cluster.wait_until_idle()
    assert "/trace" in cluster.get("/")
    print("  parameters, catalog calls, back-pressure and cancellation work")


def operations(cluster: Cluster, nodes: list[Container]) -> None:
    status = cluster.inside("cluster", "status")
    assert all(node.fact("{{.Name}}").lstrip("/") in status for node in nodes), status
    for suite, query in [("tpch", "q06"), ("skew", "keys")]:
        remote = ("--connect", "grpc://localhost:7701", "--runs", "1", "--trace", "/tmp/trace.json")
        cluster.inside("bench", suite, "--only", query, *remote)
        assert "waited longest" in cluster.inside("trace", "summary", "/tmp/trace.json")
    volumes = nodes[0].fact("{{range .Mounts}}{{.Name}} {{end}}").split()
    assert all(name.startswith(cluster.environment["COMPOSE_PROJECT_NAME"]) for name in volumes), volumes
    assert "BEGIN CERTIFICATE" in nodes[0].read("/etc/ssl/certs/ca-certificates.crt")
    print("  nodes have their containers' names, and both benchmarks run and leave a trace")


def cancelled(connection: flightsql.Connection, after_s: float) -> None:
    with connection.cursor() as cursor:
        ended = threading.Event()

        def cancel() -> None:
            while not ended.wait(after_s):
                with suppress(flightsql.Error):
                    cursor.adbc_cancel()

        canceller = threading.Thread(target=cancel)
        canceller.start()
        try:
            message = error_of(lambda: cursor.execute(ENDLESS).fetchall())
        finally:
            ended.set()
            canceller.join()
        assert "cancel" in message.lower(), message


@contextmanager
def fault(kind: str, victim: Container, others: list[Container]) -> Iterator[None]:
    with ExitStack() as undo:
        if kind == "kill":
            victim.docker("kill")
            undo.callback(victim.docker, "start")
        elif kind == "pause":
            # By signal, since the freezer behind `docker pause` sometimes fails on a busy host.
            victim.docker("kill", "--signal", "STOP")
            undo.callback(victim.docker, "kill", "--signal", "CONT")
        elif kind == "loss":
            for container in (victim, *others):
                undo.enter_context(container.dropping("numgen random mod 100 < 5"))
        else:
            parted = others if kind == "partition" else others[:1]
            undo.enter_context(victim.dropping(*(f"ip saddr {other.address()}" for other in parted)))
            for other in parted:
                undo.enter_context(other.dropping(f"ip saddr {victim.address()}"))
        yield


def faults(cluster: Cluster, nodes: list[Container], rounds: int, seed: int) -> None:
    chance, outcomes, notices_s = random.Random(seed), Counter[str](), []
    with cluster.connect() as connection, ThreadPoolExecutor(1) as client:
        rows(connection, "set join_distribution = partitioned")
        began = time.monotonic()
        expected = rows(connection, SKEWED)
        usual_s = time.monotonic() - began
        for number, kind in zip(range(rounds), itertools.cycle(["kill", "pause", "partition", "cut link", "loss"])):
            victim, *others = chance.sample(nodes, len(nodes))
            # Always sharing, a query has a steal under way at almost any moment.
            rows(connection, f"set sharing = '{chance.choice(['on', 'always'])}'")
            rows(connection, f"set broker = '{chance.choice(['coordinator', 'random'])}'")
            retries = cluster.metric("retries_total")
            answer = client.submit(rows, connection, SKEWED)
            time.sleep(chance.uniform(0, 0.4) * usual_s)
            with fault(kind, victim, [*others, cluster.coordinator]):
                began, was_running = time.monotonic(), not answer.done()
                if kind in ("kill", "pause", "partition"):
                    cluster.wait_for(len(nodes) - 1)
                    notices_s.append(time.monotonic() - began)
                assert answer.result(ROUND_S_MAX) == expected, f"round {number}, {kind}"
                eventually("the query is counted", lambda: cluster.metric("statements_running") == 0)
            was_rerun = cluster.metric("retries_total") > retries
            outcomes[f"{kind}{', run again' if was_rerun else '' if was_running else ', after its end'}"] += 1
            cluster.wait_for(len(nodes))
    cluster.wait_until_idle()
    assert max(notices_s) <= NOTICE_S_MAX, notices_s
    assert any("run again" in outcome for outcome in outcomes) and cluster.metric("steals_total") > rounds
    print(f"  {rounds} right answers: {dict(sorted(outcomes.items()))}")
    print(f"  a lost node was noticed within {max(notices_s):.1f} s; {cluster.metric('steals_total'):.0f} steals")


def leaks(cluster: Cluster, nodes: list[Container], queries: int) -> None:
    joins = "select n_name, count(*) from orders join customer on o_custkey = c_custkey"
    joins += " join nation on c_nationkey = n_nationkey where o_orderkey % 7 = $1 group by 1"
    usage = []
    with cluster.connect() as connection:
        rows(connection, "set join_distribution = partitioned")
        rows(connection, "set home_size = maximum")
        for number in range(1, queries + 1):
            if number % 10 == 0:
                cancelled(connection, 0.05)
            else:
                assert len(rows(connection, joins, number % 7)) == 25
            if number in (queries // 5, queries):
                cluster.wait_until_idle()
                usage.append([node.usage() for node in nodes])
    for (early_mb, early_files), (late_mb, late_files) in zip(*usage, strict=True):
        print(f"  after {queries // 5} and {queries} queries: {early_mb:.0f} and {late_mb:.0f} MB", end="")
        print(f", {early_files} and {late_files} open files")
        assert late_mb <= 1.25 * early_mb + 32 and late_files <= early_files


def slow_node(cluster: Cluster, nodes: list[Container]) -> None:
    """A measurement, not a test: it prints its times, and fails only on a wrong answer."""
    for node, cpus in zip(nodes, ["0.1", "0.4", "0.4", "0.4"], strict=True):
        node.docker("update", "--cpus", cpus)
        node.docker("restart")
    cluster.wait_for(4)
    sql = cluster.queries()["product"]
    with cluster.connect() as connection:
        expected = rows(connection, sql)
        for distribution in ("auto", "partitioned"):
            rows(connection, f"set join_distribution = '{distribution}'")
            times: dict[str, list[float]] = {"off": [], "on": []}
            for sharing in ["off", "on"] * 2:
                rows(connection, f"set sharing = '{sharing}'")
                began = time.monotonic()
                assert rows(connection, sql) == expected
                times[sharing].append(time.monotonic() - began)
            off_s, on_s = map(statistics.mean, times.values())
            print(f"  {distribution}: {off_s:.1f} s with sharing off, {on_s:.1f} s on: {off_s / on_s:.2f}x")
    assert cluster.metric("retries_total") == 0, "a busy node was taken for dead"


def more_nodes(cluster: Cluster) -> None:
    """A measurement, like `slow_node`. Two nodes are asked for after a tenth of the join's usual time."""
    cluster.environment["NODE_CPUS"] = "0.4"
    sql = cluster.queries()["product"]
    with cluster.connect() as connection, ThreadPoolExecutor(1) as client:
        for distribution in ("auto", "partitioned"):
            cluster.compose("up", "-d", "--scale", "node=2")
            cluster.wait_for(2)
            rows(connection, f"set join_distribution = '{distribution}'")
            began = time.monotonic()
            expected, usual_s = rows(connection, sql), time.monotonic() - began
            began, answer = time.monotonic(), client.submit(rows, connection, sql)
            time.sleep(usual_s / 10)
            cluster.compose("up", "-d", "--scale", "node=4")
            joined_s = time.monotonic() - began
            assert answer.result() == expected
            grown_s = time.monotonic() - began
            print(f"  {distribution}: {usual_s:.1f} s on two nodes, {grown_s:.1f} s with four from {joined_s:.1f} s")


def own_disks(cluster: Cluster, reference: Reference) -> None:
    reference.check(cluster)
    cluster.containers("disk-2")[0].docker("kill")
    with cluster.connect() as connection:
        assert "disk-2's part of table orders is missing" in error_of(lambda: rows(connection, "from orders"))
    print("  a table with a missing part is refused")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--scale", type=float, default=0.1, help="of the TPC-H data")
    parser.add_argument("--skew-rows", type=int, default=16_000_000, help="the size of the join that faults interrupt")
    parser.add_argument("--rounds", type=int, default=50, help="of faults")
    parser.add_argument("--seed", type=int, default=1, help="of the faults")
    parser.add_argument("--queries", type=int, default=1000, help="in the search for leaks")
    parser.add_argument("--slow-node", action="store_true", help="only measure what sharing gains with a slow node")
    parser.add_argument("--more-nodes", action="store_true", help="only measure what a join gains from new nodes")
    arguments = parser.parse_args()

    is_even = arguments.slow_node or arguments.more_nodes
    # Compose takes seconds to start a node, so a join that is to gain from one must be longer than the others.
    skew_rows = arguments.skew_rows * (4 if arguments.more_nodes else 1)
    skew_flags = f"--rows {skew_rows}" + (" --product-skew 0" if is_even else "")
    with Cluster("compose.yml", arguments.scale, skew_flags) as cluster:
        print("One volume for all nodes")
        if arguments.more_nodes:
            return more_nodes(cluster)
        cluster.compose("up", "-d", "--scale", "node=4")
        cluster.wait_for(4)
        nodes = cluster.containers("node")
        if arguments.slow_node:
            return slow_node(cluster, nodes)
        reference = Reference(cluster)
        reference.check(cluster)
        clients(cluster)
        health = "{{.State.Health.Status}}"
        eventually("all are healthy", lambda: all(it.fact(health) == "healthy" for it in [cluster.coordinator, *nodes]))
        operations(cluster, nodes)
        faults(cluster, nodes, arguments.rounds, arguments.seed)
        leaks(cluster, nodes, arguments.queries)
    with Cluster("compose.own-disks.yml", arguments.scale) as cluster:
        print("A volume for each node")
        own_disks(cluster, reference)


if __name__ == "__main__":
    main()
