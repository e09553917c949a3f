"""A compose cluster of the scenarios' own, and the faults that can be done to it."""

import base64
import json
import os
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import adbc_driver_flightsql.dbapi as flightsql

DOCKER = Path(__file__).resolve().parents[2] / "docker"
PATIENCE_S = 300


def run(*command: str, text: str | None = None, environment: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, input=text, env=environment, capture_output=True, text=True, timeout=PATIENCE_S)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(command)}: {done.stderr.strip()}")
    return done.stdout


def eventually(what: str, holds: Callable[[], bool], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise AssertionError(f"waited in vain until {what}")
        time.sleep(0.05)


def free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


class Container:
    def __init__(self, identifier: str) -> None:
        self.id = identifier

    def fact(self, template: str) -> str:
        return run("docker", "inspect", "--format", template, self.id).strip()

    def docker(self, *command: str) -> None:
        run("docker", *command, self.id)

    def address(self) -> str:
        return self.fact("{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}")

    def read(self, path: str) -> str:
        return Path(f"/proc/{self.fact('{{.State.Pid}}')}/root{path}").read_text()

    def usage(self) -> tuple[float, int]:
        """Its resident megabytes, less the program's own pages, and its open files."""
        process = Path("/proc") / self.fact("{{.State.Pid}}")
        resident = next(line for line in (process / "status").read_text().splitlines() if line.startswith("RssAnon"))
        return int(resident.split()[1]) / 1024, len(list((process / "fd").iterdir()))

    @contextmanager
    def dropping(self, *matches: str) -> Iterator[None]:
        """Drops the UDP packets that arrive in this container and fit one of `matches`."""
        nft = ("nsenter", "--target", self.fact("{{.State.Pid}}"), "--net", "nft", "--file", "-")
        rules = "".join(f"meta l4proto udp ip saddr != 127.0.0.0/8 {match} drop\n" for match in matches)
        run(*nft, text=f"table ip fault {{\nchain input {{\ntype filter hook input priority 0\n{rules}}}\n}}\n")
        try:
            yield
        finally:
            run(*nft, text="delete table ip fault\n")


class Cluster:
    def __init__(self, file: str, scale: float, skew_flags: str = "") -> None:
        self.environment = os.environ | {
            "COMPOSE_FILE": str(DOCKER / file),
            "COMPOSE_PROJECT_NAME": f"evenkeel-scenarios-{os.getpid()}",
            "TPCH_SCALE": str(scale),
            "SKEW_FLAGS": skew_flags,
            "FLIGHT_PORT": free_port(),
            "HTTP_PORT": free_port(),
        }

    def __enter__(self) -> "Cluster":
        try:
            self.compose("up", "-d")
            self.coordinator = self.containers("coordinator")[0]
            self.inside("cluster", "status", "--nodes", "3", "--wait", "60")
            self.token = self.inside("cluster", "token").strip()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.compose("down", "--volumes", "--timeout", "1")

    def compose(self, *arguments: str) -> str:
        return run(str(DOCKER / "compose.sh"), *arguments, environment=self.environment)

    def containers(self, *services: str) -> list[Container]:
        return [Container(identifier) for identifier in self.compose("ps", "-q", *services).split()]

    def inside(self, *arguments: str, text: str | None = None) -> str:
        """Runs `evenkeel` in the coordinator's container."""
        return run("docker", "exec", "--interactive", self.coordinator.id, "evenkeel", *arguments, text=text)

    def queries(self) -> dict[str, str]:
        with tempfile.TemporaryDirectory() as folder:
            run("docker", "cp", f"{self.coordinator.id}:/data/_queries/.", folder)
            return {path.stem: path.read_text() for path in sorted(Path(folder).iterdir())}

    def connect(self, token: str | None = None) -> flightsql.Connection:
        login = {"adbc.flight.sql.authorization_header": f"Bearer {token or self.token}"}
        return flightsql.connect(f"grpc://127.0.0.1:{self.environment['FLIGHT_PORT']}", login, autocommit=True)

    def get(self, path: str) -> str:
        """Fetches a page as a browser does, with the token as its password."""
        login = {"Authorization": "Basic " + base64.b64encode(f"anyone:{self.token}".encode()).decode()}
        request = urllib.request.Request(f"http://127.0.0.1:{self.environment['HTTP_PORT']}{path}", headers=login)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
            return str(response.read().decode())

    def metric(self, name: str) -> float:
        """The sum of a metric's samples."""
        samples = (line.rsplit(" ", 1) for line in self.get("/metrics").splitlines() if not line.startswith("#"))
        return sum(float(value) for series, value in samples if f"evenkeel_{name}" in (series, series.split("{")[0]))

    def wait_for(self, nodes: int) -> None:
        eventually(f"there are {nodes} nodes", lambda: self.metric("nodes") == nodes)

    def wait_until_idle(self) -> None:
        gauges = ("statements_running", "node_queries", "node_memory_bytes")
        eventually("every node has freed every query", lambda: not any(map(self.metric, gauges)))


def json_rows(text: str) -> list[list[object]]:
    return [list(json.loads(line).values()) for line in text.splitlines()]
