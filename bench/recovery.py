"""Measures what faults cost a query, on a cluster of processes on this machine. It needs Linux.

    evenkeel gen tpch --scale 10 --output tpch
    python bench/recovery.py kill tpch tpch/_queries/q09.sql

waves   times the query with waves and without, by turns.
kill    kills a node in the second half. The work redone is the CPU time beyond the usual, over that until the kill.
leave   does the same with SIGTERM, and also gives the time until the node has gone.
churn   kills and replaces a node every fifth of the usual time.
"""

import argparse
import json
import os
import random
import signal
import socket
import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

PATIENCE_S = 300


def free_port(kind: socket.SocketKind) -> int:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def cpu_seconds(process: subprocess.Popen[bytes]) -> float:
    """It can be read until the process has been waited for."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@dataclass
class Result:
    rows: list[str]
    seconds: float
    cpu_seconds: float
    retries: int


class Cluster:
    def __init__(self, binary: str, data: Path, nodes: int, folder: Path) -> None:
        self.binary, self.size, self.folder = binary, nodes, folder
        self.port = free_port(socket.SOCK_STREAM)
        self.environment = os.environ | {
            "EVENKEEL_COORDINATOR_ADDRESS": f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}",
            "EVENKEEL_COORDINATOR_FLIGHT_PORT": str(self.port),
            "EVENKEEL_COORDINATOR_HTTP_PORT": str(free_port(socket.SOCK_STREAM)),
            "EVENKEEL_DATA_FOLDER": str(data.resolve()),
            "EVENKEEL_NODE_THREADS": "1",
            "EVENKEEL_NODE_MEMORY": f"{80 // nodes}%",
        }
        self.processes: list[subprocess.Popen[bytes]] = []
        self.nodes: list[subprocess.Popen[bytes]] = []
        self.spawn("cluster", "init").communicate()
        self.processes.append(self.spawn("coordinator"))

    def spawn(self, *arguments: str) -> subprocess.Popen[bytes]:
        environment = self.environment | {"EVENKEEL_NODE_NAME": f"node-{len(self.processes)}"}
        with (self.folder / "log").open("a") as log:
            command = [self.binary, *arguments]
            return subprocess.Popen(command, cwd=self.folder, env=environment, stdout=subprocess.PIPE, stderr=log)

    def replace_nodes(self) -> None:
        while len(self.nodes) < self.size:
            self.nodes.append(self.spawn("node"))
            self.processes.append(self.nodes[-1])

    def settle(self) -> None:
        self.replace_nodes()
        wanted = [f"Nodes: {self.size}\n", *(f"node-{self.processes.index(node)} " for node in self.nodes)]
        for _ in range(10 * PATIENCE_S):
            status = self.spawn("cluster", "status").communicate()[0].decode()
            if all(text in status for text in wanted):
                return
            time.sleep(0.1)
        raise RuntimeError("the nodes did not join")

    def stop_node(self, number: signal.Signals) -> subprocess.Popen[bytes]:
        node = self.nodes.pop(random.randrange(len(self.nodes)))
        os.kill(node.pid, number)
        return node

    def cpu_seconds(self) -> float:
        return sum(cpu_seconds(process) for process in self.processes)

    def begin(self, query: Path, *flags: str) -> tuple[subprocess.Popen[bytes], float]:
        self.settle()
        connect = ("--connect", f"grpc://127.0.0.1:{self.port}", "--format", "csv", "--stats", "stats")
        return self.spawn("sql", *connect, *flags, "-f", str(query.resolve())), self.cpu_seconds()

    def end(self, client: subprocess.Popen[bytes], cpu_before: float) -> Result:
        rows = client.communicate(timeout=PATIENCE_S)[0].decode().splitlines()
        if client.returncode != 0:
            errors = [line for line in (self.folder / "log").read_text().splitlines() if line.startswith("error")]
            raise RuntimeError(errors[-1])
        stats = json.loads((self.folder / "stats").read_text())
        return Result(rows, stats["elapsed_ms"] / 1000, self.cpu_seconds() - cpu_before, stats["retries"])

    def run(self, query: Path, *flags: str) -> Result:
        return self.end(*self.begin(query, *flags))


def check(result: Result, usual: Result) -> None:
    """Sums of floats differ in their last digits."""

    def rounded(line: str) -> list[str]:
        return [f"{float(cell):.9g}" if cell.replace(".", "", 1).isdigit() else cell for cell in line.split(",")]

    assert sorted(map(rounded, result.rows)) == sorted(map(rounded, usual.rows)), "the answer is wrong"


def waves(cluster: Cluster, query: Path, rounds: int) -> float:
    ratios = []
    for turn in range(rounds):
        order = ("100ms", "0") if turn % 2 else ("0", "100ms")
        seconds = {value: cluster.run(query, "--set", f"wave_time={value}").seconds for value in order}
        ratios.append(seconds["100ms"] / seconds["0"])
    print(f"{query.stem}: {statistics.median(ratios):.3f} times as long with waves")
    return statistics.median(ratios)


def lose(cluster: Cluster, query: Path, rounds: int, number: signal.Signals) -> float:
    shares = []
    for turn in range(rounds):
        usual = min(cluster.run(query), cluster.run(query), key=lambda it: it.cpu_seconds)
        moment = (1 + (turn + random.random()) / rounds) / 2
        client, cpu_before = cluster.begin(query)
        time.sleep(usual.seconds * moment)
        done, node, stopped = cluster.cpu_seconds() - cpu_before, cluster.stop_node(number), time.monotonic()
        os.waitid(os.P_PID, node.pid, os.WEXITED | os.WNOWAIT)
        gone, result = time.monotonic() - stopped, cluster.end(client, cpu_before)
        check(result, usual)
        if done == 0:
            raise RuntimeError("it is too short to measure")
        shares.append((result.cpu_seconds - usual.cpu_seconds) / done)
        print(f"{query.stem}: at {moment:.0%}, {shares[-1]:.0%} redone, {result.retries} retries, gone in {gone:.1f} s")
    return statistics.mean(shares)


def churn(cluster: Cluster, query: Path) -> float:
    usual, (client, cpu_before), kills = cluster.run(query), cluster.begin(query), 0
    while kills < 5 * PATIENCE_S / usual.seconds:
        try:
            client.wait(usual.seconds / 5)
            break
        except subprocess.TimeoutExpired:
            cluster.stop_node(signal.SIGKILL)
            cluster.replace_nodes()
            kills += 1
    result = cluster.end(client, cpu_before)
    check(result, usual)
    print(f"{query.stem}: {result.seconds:.1f} s for {usual.seconds:.1f}, {kills} kills, {result.retries} retries")
    return result.seconds / usual.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["waves", "kill", "leave", "churn"])
    parser.add_argument("data", type=Path)
    parser.add_argument("queries", type=Path, nargs="+")
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--evenkeel", default="evenkeel")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        cluster, figures = Cluster(arguments.evenkeel, arguments.data, arguments.nodes, Path(folder)), []
        try:
            for query in arguments.queries:
                cluster.run(query)
                try:
                    if arguments.measure == "waves":
                        figures.append(waves(cluster, query, arguments.rounds))
                    elif arguments.measure == "churn":
                        figures.append(churn(cluster, query))
                    else:
                        number = signal.SIGKILL if arguments.measure == "kill" else signal.SIGTERM
                        figures.append(lose(cluster, query, arguments.rounds, number))
                except RuntimeError as error:
                    print(f"{query.stem}: {error}")
        finally:
            for process in cluster.processes:
                process.kill()
                process.wait()
    mean = statistics.mean(figures or [0])
    print(f"{len(figures)} of {len(arguments.queries)} queries ended; their mean is {mean:.3f}")


if __name__ == "__main__":
    main()
