//! Which files make a table, which versions of them, and under which types.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{FixedSizeBinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use parquet::data_type::{FixedLenByteArray, FixedLenByteArrayType, Int96, Int96Type};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::files::{Files, command, refused, rows};
use crate::harness::{GENERATED, TestCluster, assert_failed, succeeds};

#[test]
fn a_part_of_a_lake_table_is_refused() {
    let delta: Files = &[("t/_delta_log/0.json", b"{}"), ("t/day=1/a.csv", b"v\n1\n")];
    let iceberg: Files = &[("t/metadata/1.metadata.json", b"{}"), ("t/data/day=1/a.csv", b"v\n1\n")];
    let entrances = [
        (delta, "Delta", ["t/day=1", "t/*/*.csv", "."]),
        (iceberg, "Iceberg", ["t/data", "t/data/day=1", "t/**/*.csv"]),
    ];
    for (files, format, paths) in entrances {
        for path in paths {
            refused(files, &format!("create external table u stored as csv location '{path}'"), format);
        }
    }
    assert_eq!(rows(delta, "--table u=t/day=1/a.csv", "from u"), "v\n1\n");
}

#[test]
fn of_very_many_partitions_only_those_that_are_asked_for_are_opened() {
    let names = Vec::from_iter((0..18_000).map(|n| format!("t/day={}/{n}.csv", n / 60)));
    let mut files = Vec::from_iter(names.iter().map(|name| (&**name, &b"v\n1\n"[..])));
    files.push(("t/day=123/broken.parquet", b"PAR1"));
    let folder = tempfile::tempdir().unwrap();
    let sum = |files, day| command(folder.path(), files, "", &format!("select sum(v) v from t where day = {day}"));
    assert_eq!(succeeds(&mut sum(&files, 77)), "v\n60\n");
    assert_failed(sum(&[], 123).output().unwrap(), 1, "broken.parquet");
}

#[test]
fn files_that_describe_a_table_add_no_rows() {
    let folder = tempfile::tempdir().unwrap();
    let notes: Files = &[("t/README.txt", b"Orders\nmade nightly\n"), ("t/schema.json", b"{\"k\": \"int64\"}")];
    let sql = "copy (select 1 as k) to 't/a.parquet'; from t";
    assert!(succeeds(&mut command(folder.path(), notes, "", sql)).ends_with("k\n1\n"));
    let stray: Files = &[("t/types.json", b"{\"k\": \"int64\"}")];
    assert_failed(command(folder.path(), stray, "", "from t").output().unwrap(), 1, ".json: its columns are not");
    refused(&[("t/a.csv", b"key,value\n1,2\n3,4\n"), ("t/todo.txt", b"ask\nthem\n")], "from t", "todo.txt");
}

#[test]
fn structs_gain_fields_and_match_them_by_name_in_any_case() {
    let sql = "copy (select {'Id': 1, 'in': [{'a': 1}]} as s) to '1.parquet';
        copy (select {'note': 'x', 'in': [{'b': 5, 'a': 2}], 'ID': 5000000000} as s) to '2.parquet';
        create external table t stored as parquet location '*.parquet';
        select s.id as id, s.Note as note, s['in'][1].a as a, s['in'][1].b as b from t order by 1";
    assert!(rows(&[], "", sql).ends_with("id,note,a,b\n1,,1,\n5000000000,x,2,5\n"));
}

#[test]
fn old_timestamps_reach_any_year_and_uuids_are_text() {
    let (folder, uuid) = (tempfile::tempdir().unwrap(), [0xab; 16]);
    let schema = parse_message_type("message m { required int96 at; required fixed_len_byte_array(16) id (UUID); }");
    let file = fs::File::create(folder.path().join("t.parquet")).unwrap();
    let mut writer = SerializedFileWriter::new(file, Arc::new(schema.unwrap()), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    // Its last word is the Julian day.
    column.typed::<Int96Type>().write_batch(&[Int96::from(vec![0, 0, 5_373_484])], None, None).unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<FixedLenByteArrayType>().write_batch(&[FixedLenByteArray::from(uuid.to_vec())], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.close().unwrap();

    let mark = HashMap::from([("ARROW:extension:name".to_owned(), "arrow.uuid".to_owned())]);
    let schema =
        Arc::new(Schema::new(vec![Field::new("id", DataType::FixedSizeBinary(16), false).with_metadata(mark)]));
    let ids = Arc::new(FixedSizeBinaryArray::try_from_iter([uuid].into_iter()).unwrap());
    let file = fs::File::create(folder.path().join("u.arrow")).unwrap();
    let mut writer = arrow::ipc::writer::FileWriter::try_new(file, &schema).unwrap();
    writer.write(&RecordBatch::try_new(schema, vec![ids]).unwrap()).and_then(|()| writer.finish()).unwrap();

    let id = "abababab-abab-abab-abab-abababababab";
    let sql = format!("select * from t join u using (id) where id = '{}'::uuid", id.to_uppercase());
    assert_eq!(succeeds(&mut command(folder.path(), &[], "", &sql)), format!("at,id\n9999-12-31T00:00:00,{id}\n"));
}

/// The result waits for its reader, so the scan is partway through when the file changes.
#[test]
fn a_file_that_changes_under_a_query_is_never_read_as_a_mixture() {
    let text = |digit: char| format!("v\n{}", format!("{digit}{}\n", "x".repeat(200)).repeat(120_000));
    let in_place = |path: &Path| {
        let modified = path.metadata().unwrap().modified().unwrap();
        let mut file = fs::OpenOptions::new().write(true).open(path).unwrap();
        std::io::Write::write_all(&mut file, text('2').as_bytes()).and_then(|()| file.set_modified(modified)).unwrap();
    };
    let by_renaming = |path: &Path| {
        fs::write(path.with_extension("new"), text('2'))
            .and_then(|()| fs::rename(path.with_extension("new"), path))
            .unwrap();
    };
    for replace in [&in_place as &dyn Fn(&Path), &by_renaming] {
        let (folder, cluster) =
            (tempfile::tempdir().unwrap(), TestCluster::start(1, 1, "queue_batches=1 batch_rows=500"));
        let path = folder.path().join("t.csv");
        fs::write(&path, text('1')).unwrap();
        let mut client = cluster.client(folder.path());
        let mut once = Some(replace);
        let error =
            client.try_rows_with("from t", || once.take().into_iter().for_each(|replace| replace(&path))).unwrap_err();
        assert!(error.to_string().contains("t.csv: it has changed"), "{error}");
        assert_eq!(client.text("select distinct left(v, 1) from t"), "2");
    }
}

#[test]
fn a_view_of_the_catalog_lists_the_shared_tables() {
    let cluster = TestCluster::start(1, 1, "");
    let mut client = cluster.client(&GENERATED);
    client.rows("create view names as select table_name from information_schema.tables");
    client.rows("create view nations as select * from names where table_name = 'nation'");
    assert_eq!(client.text("select * from nations"), "nation");
}

#[test]
fn a_first_query_on_a_large_csv_file_reads_it_once_unless_its_first_rows_mislead() {
    let (folder, cluster) = (tempfile::tempdir().unwrap(), TestCluster::start(1, 2, ""));
    let padding = "x".repeat(1000);
    let first_answer = |late: &dyn Fn(usize) -> Option<String>, sql: &str| {
        let row = |row| late(row).unwrap_or_else(|| format!("{row},1,{padding}\n"));
        std::fs::write(folder.path().join("t.csv"), "id,n,note\n".to_owned() + &String::from_iter((0..9000).map(row)))
            .unwrap();
        let mut client = cluster.client(folder.path());
        client.session.traced = true;
        let answer = client.try_rows(sql).map(|rows| rows.concat().join(" ")).unwrap_or_else(|error| error.to_string());
        // Only a file that has been read through has bounds to prune its pieces by.
        (answer, client.traces.pop().is_some_and(|trace| trace.plan.concat().contains("4 of 4 parts")))
    };
    let at = |wanted: usize, line: &'static str| move |row| (row == wanted).then(|| line.to_owned());
    let sql = "select count(*), max(n) from t where id < 100";
    assert_eq!(first_answer(&|_| None, sql), ("100 1".into(), true));
    assert_eq!(first_answer(&at(7000, "7000,0.5,a\n"), sql), ("100 1.0".into(), false));
    for sql in [
        "select arrow_typeof(n) from t where id = 3",
        "select arrow_typeof(max(n)) from (select n from t limit 1)",
        "select data_type from (describe t) where column_name = 'n'",
    ] {
        assert_eq!(first_answer(&at(8000, "8000,007,a\n"), sql), ("Utf8View".into(), false));
    }
    assert!(first_answer(&at(7000, "1,2,3,4\n"), sql).0.contains("line 7002"));
    // Nearly every line end is inside quotes.
    let lines = |row| Some(format!("{row},1,\"{}\"\n", "1,1,1\n".repeat(170)));
    assert_eq!(first_answer(&lines, "select count(*), max(id) from t").0, "9000 8999");
}
