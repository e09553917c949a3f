"""Reads Delta and Iceberg tables that their own Python packages have written. EVENKEEL_BINARY names the binary."""

import base64
import json
import logging
import os
import struct
import subprocess
import tempfile
import threading
import urllib.parse
import urllib.request
import uuid
import zlib
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
from moto.server import ThreadedMotoServer
from pyiceberg import manifest
from pyiceberg.avro.file import AvroOutputFile
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io.pyarrow import PyArrowFileIO
from pyiceberg.partitioning import PartitionSpec
from pyiceberg.schema import Schema
from pyiceberg.serializers import ToOutputFile
from pyiceberg.table import CommitTableResponse, Table
from pyiceberg.table.metadata import new_table_metadata
from pyiceberg.table.sorting import SortOrder
from pyiceberg.table.update import TableUpdate, update_table_metadata
from pyiceberg.typedef import Record
from pyiceberg.types import LongType, NestedField, StringType


def run(folder: Path, sql: str, *flags: str) -> str:
    """The last value of the result, or the error."""
    command = [
        os.environ["EVENKEEL_BINARY"],
        "sql",
        "--data",
        str(folder),
        "--nodes",
        "2",
        "--format",
        "csv",
        "-c",
        sql,
    ]
    done = subprocess.run([*command, *flags], capture_output=True, text=True, timeout=120)
    return done.stderr if done.returncode else done.stdout.strip().rpartition("\n")[2]


def ids(folder: Path, table: str, before: str = "") -> str:
    return run(folder, f"{before} select string_agg(id::varchar, ' ' order by id) from {table}")


def rows(*numbers: int) -> pa.Table:
    return pa.table({"id": numbers, "half": [f"h {number % 2}" for number in numbers]})


def commit(table: Path, *actions: dict[str, Any]) -> None:
    number = len(list(table.glob("_delta_log/*.json")))
    (table / f"_delta_log/{number:020}.json").write_text("".join(json.dumps(action) + "\n" for action in actions))


def first_actions(table: Path) -> dict[str, Any]:
    """The last action of each kind in a Delta table's first commit."""
    lines = (table / f"_delta_log/{0:020}.json").read_text().splitlines()
    return {kind: action for line in lines for kind, action in json.loads(line).items()}


def protocol(feature: str) -> dict[str, Any]:
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    return {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}


def bitmap(*positions: int) -> bytes:
    """A deletion vector of either format: a magic number, and one 32-bit roaring bitmap with one array container."""
    head = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(positions) - 1, 16)
    return head + struct.pack(f"<{len(positions)}H", *positions)


def framed(vector: bytes) -> bytes:
    return struct.pack(">I", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))


def z85(data: bytes) -> str:
    """It differs from Python's base 85 only in its digits."""
    digits = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    theirs = b"".join(base64.b85encode(value.to_bytes(4, "big"))[4:] for value in range(85))
    return base64.b85encode(data, pad=True).translate(bytes.maketrans(theirs, digits)).decode()


def test_delta_versions_partitions_and_checkpoints(folder: Path) -> None:
    deltalake.write_deltalake(folder / "t", rows(1, 2, 3), partition_by=["half"])
    deltalake.write_deltalake(folder / "t", rows(4).append_column("note", [["n"]]), mode="append", schema_mode="merge")
    table = deltalake.DeltaTable(folder / "t")
    table.delete("id = 1")
    table.create_checkpoint()
    assert run(folder, "insert into t values (6, 'h 0', 'ours'); select count(note) from t") == "2"
    assert [ids(folder, it) for it in ["t", "t version as of 0", "t where half = 'h 0'"]] == [
        "2 3 4 6",
        "1 2 3",
        "2 4 6",
    ]
    assert sorted(deltalake.DeltaTable(folder / "t").to_pyarrow_table()["id"].to_pylist()) == [2, 3, 4, 6]


def test_delta_deletion_vectors_and_unknown_features(folder: Path) -> None:
    table = folder / "t"
    deltalake.write_deltalake(table, rows(*range(6)))
    file, name = first_actions(table)["add"], uuid.UUID(int=2**127 + 12345)
    (table / "dv.bin").write_bytes(b"\1" + framed(bitmap(0, 4)))
    (table / "ab").mkdir()
    (table / f"ab/deletion_vector_{name}.bin").write_bytes(b"\1" + framed(bitmap(0)) + framed(bitmap(1, 2)))
    places: list[tuple[dict[str, Any], list[int]]] = [
        ({"storageType": "p", "pathOrInlineDv": (table / "dv.bin").as_uri(), "offset": 1}, [0, 4]),
        ({"storageType": "u", "pathOrInlineDv": "ab" + z85(name.bytes), "offset": 1 + len(framed(bitmap(0)))}, [1, 2]),
        ({"storageType": "i", "pathOrInlineDv": z85(bitmap(0, 1, 5))}, [0, 1, 5]),
    ]
    for place, deleted in places:
        vector = place | {"sizeInBytes": len(bitmap(*deleted)), "cardinality": len(deleted)}
        commit(table, protocol("deletionVectors"), {"remove": file}, {"add": file | {"deletionVector": vector}})
        file, left = file | {"deletionVector": vector}, [row for row in range(6) if row not in deleted]
        assert ids(folder, "t") == " ".join(map(str, left))
        assert run(folder, "select count(*), min(id), max(id) from t") == f"{len(left)},{left[0]},{left[-1]}"
    commit(table, protocol("timeCrystals"))
    assert "timeCrystals" in ids(folder, "t")


def test_a_delta_checkpoint_with_sidecars(folder: Path) -> None:
    table, log = folder / "t", folder / "t/_delta_log"
    deltalake.write_deltalake(table, rows(1, 2, 3), partition_by=["half"])
    deltalake.DeltaTable(table).create_checkpoint()
    deltalake.write_deltalake(table, rows(4), mode="append")
    actions = [protocol("v2Checkpoint"), {"metaData": first_actions(table)["metaData"]}]
    actions.append({"checkpointMetadata": {"version": 0}})
    classic = log / f"{0:020}.checkpoint.parquet"
    files = pq.read_table(classic, columns=["add", "remove"])
    files = files.filter(files["add"].is_valid())
    (log / "_sidecars").mkdir()
    for at in range(len(files)):
        pq.write_table(files.slice(at, 1), path := log / f"_sidecars/{at}.parquet")
        actions.append({"sidecar": {"path": path.name, "sizeInBytes": path.stat().st_size, "modificationTime": 0}})
    (log / f"{0:020}.checkpoint.{uuid.UUID(int=1)}.json").write_text("\n".join(map(json.dumps, actions)))
    for replaced in [classic, log / f"{0:020}.json", log / "_last_checkpoint"]:
        replaced.unlink()
    assert [ids(folder, it) for it in ["t", "t version as of 0", "t where half = 'h 0'"]] == ["1 2 3 4", "1 2 3", "2 4"]
    (log / "_sidecars/1.parquet").unlink()
    assert "1.parquet" in ids(folder, "t")


class FolderCatalog(NoopCatalog):
    """Keeps nothing but the metadata files in a table's folder."""

    def commit_table(self, table: Table, requirements: object, updates: tuple[TableUpdate, ...]) -> CommitTableResponse:
        metadata = update_table_metadata(table.metadata, updates)
        location = f"{table.location()}/metadata/v{len(metadata.snapshots)}.metadata.json"
        ToOutputFile.table_metadata(metadata, table.io.new_output(location))
        return CommitTableResponse.model_validate({"metadata": metadata, "metadata-location": location})


def iceberg(folder: Path) -> Table:
    schema = Schema(NestedField(1, "id", LongType()), NestedField(2, "half", StringType()))
    metadata = new_table_metadata(schema, PartitionSpec(), SortOrder(order_id=0), (folder / "t").as_uri())
    table = Table(("shop", "t"), metadata, "", PyArrowFileIO(), FolderCatalog("local"))
    table.append(rows(1, 2, 3))
    table.append(rows(4, 5))
    return table


class DeletesWriter(manifest.ManifestWriterV2):
    """Its entries have the fields of version 3, which deletion vectors need."""

    def content(self) -> manifest.ManifestContent:
        return manifest.ManifestContent.DELETES

    def new_writer(self) -> AvroOutputFile[manifest.ManifestEntry]:
        schema = self._with_partition(3)
        return AvroOutputFile(self._output_file, schema, "manifest_entry", metadata=self._meta)


def add_deletes(table: Table, deletes: dict[Path, dict[str, Any]]) -> None:
    """Puts delete files, each with the fields that are its own, into the last snapshot."""
    last = table.snapshots()[-1]
    output = table.io.new_output(f"{table.location()}/metadata/deletes.avro")
    with DeletesWriter(table.spec(), table.schema(), output, last.snapshot_id, "deflate") as writer:
        for path, own in deletes.items():
            usual = {"file_path": path.as_uri(), "file_format": path.suffix[1:].upper(), "partition": Record()}
            file = manifest.DataFile.from_args(
                3, record_count=1, file_size_in_bytes=path.stat().st_size, **usual, **own
            )
            writer.add_entry(manifest.ManifestEntry.from_args(status=1, snapshot_id=last.snapshot_id, data_file=file))
    manifests = [*last.manifests(table.io), writer.to_manifest_file()]
    Path(last.manifest_list.removeprefix("file://")).unlink()
    output = table.io.new_output(last.manifest_list)
    with manifest.write_manifest_list(2, output, last.snapshot_id, None, 3, "deflate") as listing:
        listing.add_manifests(manifests)


def oldest_file(table: Table) -> str:
    return next(iter(table.scan(snapshot_id=table.snapshots()[0].snapshot_id).plan_files())).file.file_path


def test_iceberg_snapshots_and_delete_files(folder: Path) -> None:
    table, positions, keys = iceberg(folder), folder / "t/data/positions.parquet", folder / "t/data/keys.parquet"
    pq.write_table(pa.table({"file_path": [oldest_file(table)], "pos": [1]}), positions)
    by_id = pa.schema([pa.field("id", pa.int64(), metadata={"PARQUET:field_id": "1"})])
    pq.write_table(pa.table({"id": [5]}, by_id), keys)
    add_deletes(table, {positions: {"content": 1}, keys: {"content": 2, "equality_ids": [1]}})
    first = table.snapshots()[0].snapshot_id
    assert [ids(folder, it) for it in ["t", f"t at (version => {first})"]] == ["1 3 4", "1 2 3"]


def test_an_iceberg_deletion_vector(folder: Path) -> None:
    table, puffin, vector = iceberg(folder), folder / "t/data/vectors.puffin", framed(bitmap(0, 1))
    # The manifest tells where the vector is, so the file's footer is not needed.
    puffin.write_bytes(b"PFA1" + vector)
    place = {"referenced_data_file": oldest_file(table), "content_offset": 4, "content_size_in_bytes": len(vector)}
    add_deletes(table, {puffin: {"content": 1, **place}})
    assert (ids(folder, "t"), run(folder, "select count(*), min(id) from t")) == ("3 4 5", "3,3")
    puffin.write_bytes(b"PFA1" + vector[:-4] + bytes(4))
    assert "checksum" in ids(folder, "t")


def test_an_iceberg_rest_catalog(folder: Path) -> None:
    table = iceberg(folder)
    routes = {
        "/v1/config": {"overrides": {"prefix": "p"}},
        "/v1/p/namespaces/shop/tables/t": {"metadata-location": table.metadata_location},
    }

    class Catalog(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            found = routes.get(self.path.partition("?")[0])
            self.send_response(401 if self.headers["authorization"] != "Bearer right" else 200 if found else 404)
            self.end_headers()
            self.wfile.write(json.dumps(found).encode())

        def do_POST(self) -> None:
            form = dict(urllib.parse.parse_qsl(self.rfile.read(int(self.headers["content-length"])).decode()))
            wanted = {"grant_type": "client_credentials", "client_id": "me", "client_secret": "a+b&c=d: é"}
            self.send_response(200 if self.path == "/v1/oauth/tokens" and wanted.items() <= form.items() else 401)
            self.end_headers()
            self.wfile.write(json.dumps({"access_token": "right"}).encode())

        def log_message(self, format: str, *args: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Catalog) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        attach = f"attach 'w' as lake (type iceberg, endpoint 'http://127.0.0.1:{server.server_port}', %s);"
        for login in ["token 'right'", "client_id 'me', client_secret 'a+b&c=d: é'"]:
            assert ids(folder, "lake.shop.t", attach % login) == "1 2 3 4 5"
            assert "not found" in ids(folder, "lake.shop.u", attach % login)
        for login in ["token 's3cret'", "client_id 'me', client_secret 's3cret'"]:
            refusal = ids(folder, "lake.shop.t", attach % login)
            assert "401" in refusal and "s3cret" not in refusal
        assert "CLIENT_SECRET" in ids(folder, "lake.shop.t", attach % "client_id 'me'")
        server.shutdown()


def test_a_warehouse_and_copies_in_s3(folder: Path) -> None:
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    urllib.request.urlopen(urllib.request.Request(f"{endpoint}/bucket", method="PUT")).close()
    os.environ.update(AWS_ENDPOINT_URL=endpoint, AWS_ACCESS_KEY_ID="test-id", AWS_SECRET_ACCESS_KEY="test-secret")

    def in_s3(sql: str) -> str:
        return run(folder, sql, "--warehouse", "s3://bucket/w")

    in_s3("create table t partition by (k) as select n, 'a b' || n % 2 k from range(10) r(n); insert into t from t")
    assert in_s3("select sum(n) from t where k = 'a b1'") == "50"
    assert in_s3("copy t to 's3://bucket/out/' (partition_by (k)); select sum(n) from 's3://bucket/out/'") == "90"
    # This is large enough to go in parts.
    large = "copy (select repeat('x', 1000) s from range(30000)) to 's3://bucket/large.csv'"
    assert in_s3(f"{large}; select sum(len(s)) from 's3://bucket/large.csv'") == "30000000"
    assert "not a Delta" in in_s3("drop table t; from delta_scan('s3://bucket/w/t')")
    server.stop()


if __name__ == "__main__":
    for name, test in list(globals().items()):
        if name.startswith("test_"):
            with tempfile.TemporaryDirectory() as folder:
                test(Path(folder))
            print("passed:", name)
