"""The Flight SQL clients that people use, against a coordinator and a node on loopback.

EVENKEEL_BINARY names the binary.
"""

import os
import socket
import subprocess
import sys
import tempfile
import unittest
import warnings
from datetime import date
from pathlib import Path

import flightsql.sqlalchemy  # noqa: F401 (it registers the dialect)
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy
from adbc_driver_flightsql import dbapi as adbc
from flightsql import FlightSQLClient
from flightsql.client import TableRef
from pyarrow import flight

PETS = pa.table({"id": [1, 2], "name": ["Rex", "Mücke"], "toys": [[{"kind": "ball"}], []]})
NAMES = "select id, name from pets order by id"
ANSWER = {"id": [1, 2], "name": ["Rex", "Mücke"]}


def free_port(kind: socket.SocketKind) -> int:
    with socket.socket(type=kind) as taken:
        taken.bind(("127.0.0.1", 0))
        return int(taken.getsockname()[1])


class Clients(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.port = free_port(socket.SOCK_STREAM)
        self.url = f"grpc://127.0.0.1:{self.port}"
        self.variables = {
            "EVENKEEL_COORDINATOR_ADDRESS": f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}",
            "EVENKEEL_COORDINATOR_FLIGHT_PORT": str(self.port),
            "EVENKEEL_COORDINATOR_HTTP_PORT": str(free_port(socket.SOCK_STREAM)),
            "EVENKEEL_DATA_WAREHOUSE": "tables",
            "EVENKEEL_LOG": "error",
        }
        self.evenkeel("cluster", "init")
        pq.write_table(PETS, self.folder / "data/pets.parquet")
        self.token = self.evenkeel("cluster", "token").strip()
        self.start("node")
        self.start_coordinator()

    def evenkeel(self, *arguments: str) -> str:
        command = [os.environ["EVENKEEL_BINARY"], *arguments]
        return subprocess.check_output(
            command, cwd=self.folder, env=self.variables, text=True, stderr=subprocess.DEVNULL, timeout=90
        )

    def start(self, role: str) -> "subprocess.Popen[bytes]":
        command = [os.environ["EVENKEEL_BINARY"], role]
        process = self.enterContext(subprocess.Popen(command, cwd=self.folder, env=self.variables))
        self.addCleanup(process.kill)
        return process

    def start_coordinator(self) -> None:
        self.coordinator = self.start("coordinator")
        self.evenkeel("cluster", "status", "--nodes", "1", "--wait", "60")

    def connect(self, login: dict[str, str] | None = None) -> adbc.Connection:
        login = login or {"username": "anyone", "password": self.token}
        return self.enterContext(adbc.connect(self.url, login, autocommit=True))

    def answer(self, connection: adbc.Connection, sql: str, *parameters: object) -> pa.Table:
        with connection.cursor() as cursor:
            cursor.execute(sql, parameters or None)
            return cursor.fetch_arrow_table()

    def test_pyarrow_runs_a_query_and_asks_for_its_schema(self) -> None:
        def field(number: int, value: bytes) -> bytes:
            return bytes([number << 3 | 2, len(value)]) + value

        kind = b"type.googleapis.com/arrow.flight.protocol.sql.CommandStatementQuery"
        descriptor = flight.FlightDescriptor.for_command(field(1, kind) + field(2, field(1, NAMES.encode())))
        with flight.connect(self.url) as client:
            options = flight.FlightCallOptions(headers=[client.authenticate_basic_token("anyone", self.token)])
            info = client.get_flight_info(descriptor, options)
            rows = client.do_get(info.endpoints[0].ticket, options).read_all()
            self.assertEqual((info.descriptor, rows.to_pydict()), (descriptor, ANSWER))
            self.assertEqual(client.get_schema(descriptor, options).schema, rows.schema)

    def test_data_frames_get_plain_and_nested_text(self) -> None:
        connection, nested = self.connect(), "select toys, [name] as names, map([name], [name]) as pairs from pets"
        with warnings.catch_warnings(action="ignore"):
            self.assertEqual(pd.read_sql(NAMES, connection).to_dict("list"), ANSWER)
        self.assertEqual(pl.read_database(NAMES, connection).to_dict(as_series=False), ANSWER)
        rows = self.answer(connection, f"{nested} where id = 1")
        self.assertNotIn("view", str(rows.schema))
        self.assertEqual(rows.to_pylist(), [{"toys": [{"kind": "ball"}], "names": ["Rex"], "pairs": [("Rex", "Rex")]}])

    def test_rows_are_ingested_and_inserted(self) -> None:
        with self.connect().cursor() as cursor:
            counts = [cursor.adbc_ingest("kept", pa.table(ANSWER), mode) for mode in ("create", "append")]
            cursor.execute("insert into kept values (?, ?)", (7, "x"))
        self.assertEqual(counts, [2, 2])
        self.assertEqual(self.answer(self.connect(), "select sum(id) as n from kept").to_pylist(), [{"n": 13}])

    def test_our_own_package_joins_a_frame(self) -> None:
        sys.path.insert(0, str(Path(__file__).parents[1] / "python"))
        import evenkeel

        ages = pd.DataFrame({"id": [2], "age": [9]})
        with evenkeel.connect(self.url, keys=self.folder / "keys") as connection:
            result = connection.sql("select name, age from pets join ages using (id)", trace=True)
        self.assertEqual(result.fetchall(), [("Mücke", ages.age[0])])
        self.assertIn("scan pets", result.timeline()._repr_html_())

    def test_sqlalchemy_queries_and_reflects(self) -> None:
        address = f"datafusion+flightsql://anyone:{self.token}@127.0.0.1:{self.port}?insecure=true"
        engine = sqlalchemy.create_engine(address)
        pets = sqlalchemy.Table("pets", sqlalchemy.MetaData(), schema="public", autoload_with=engine)
        with engine.connect() as connection:
            rows = connection.execute(sqlalchemy.select(pets.c.name).where(pets.c.id == 2))
            self.assertEqual([tuple(row) for row in rows], [("Mücke",)])

    def test_a_browser_gets_empty_lists_of_keys(self) -> None:
        client = FlightSQLClient(host="127.0.0.1", port=self.port, token=self.token, insecure=True)
        pets = TableRef(table="pets")
        for info, columns in [
            (client.get_primary_keys(pets), 6),
            (client.get_imported_keys(pets), 13),
            (client.get_exported_keys(pets), 13),
            (client.get_cross_reference(pets, pets), 13),
        ]:
            self.assertEqual(client.do_get(info.endpoints[0].ticket).read_all().shape, (0, columns))
        types = client.do_get(client.get_xdbc_type_info(None).endpoints[0].ticket).read_all()["type_name"].to_pylist()
        casts = ", ".join(f"cast(null as {name})" for name in types)
        self.assertEqual(self.answer(self.connect(), f"select {casts}").num_columns, 14)

    def test_a_statement_has_its_schema_before_it_runs(self) -> None:
        connection = self.connect()
        shown = ["show tables", "show all", "show columns from pets", "describe pets", f"describe {NAMES}"]
        for sql in [*shown, f"explain {NAMES}", f"explain analyze {NAMES}"]:
            with self.subTest(sql), connection.cursor() as cursor:
                self.assertEqual(cursor.adbc_execute_schema(sql), self.answer(connection, sql).schema)

    def test_parameters_have_types(self) -> None:
        connection = self.connect()
        sql = "select ? as tag from pets where id + ? in (?, 5) and name like ? and current_date > ? limit ?"
        with connection.cursor() as cursor:
            schema = cursor.adbc_prepare(sql)
        types = [pa.string(), pa.int64(), pa.int64(), pa.string(), pa.date32(), pa.int64()]
        self.assertEqual(schema and schema.types, types)
        rows = self.answer(connection, sql, "x", 1, 2, "R%", date(2000, 1, 1), 9)
        self.assertEqual(rows.to_pylist(), [{"tag": "x"}])

    def test_a_lost_session_is_an_error(self) -> None:
        bearer = {"adbc.flight.sql.authorization_header": f"Bearer {self.token}"}
        by_cookie = {"adbc.flight.sql.rpc.with_cookie_middleware": "true"}
        connections = [self.connect(), self.connect(bearer), self.connect(bearer | by_cookie)]
        for connection in connections:
            self.answer(connection, "set sharing = 'off'")
        self.coordinator.kill()
        self.coordinator.wait()
        self.start_coordinator()
        for connection in connections:
            with self.assertRaisesRegex(adbc.Error, "connect again"):
                self.answer(connection, "show sharing")
        self.assertEqual(self.answer(self.connect(), NAMES).to_pydict(), ANSWER)


if __name__ == "__main__":
    unittest.main()
