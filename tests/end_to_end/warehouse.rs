//! Tables that statements make, the catalog that keeps them, and COPY to folders.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::files::command;
use crate::harness::{assert_failed, evenkeel, eventually, succeeds};

fn sql(folder: &Path, flags: &str, script: &str) -> Command {
    let mut command = evenkeel(folder, &format!("sql --threads 2 --format csv {flags} -c"));
    command.arg(script);
    command
}

fn kept(folder: &Path, script: &str) -> Command {
    sql(folder, "--warehouse w", script)
}

#[test]
fn tables_and_views_last_in_a_warehouse_and_go_when_they_are_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let run = |script| succeeds(&mut kept(folder.path(), script));
    fs::write(folder.path().join("own.csv"), "n\n100\n").unwrap();
    run("create table t (n int not null, s varchar); insert into t values (1, 'a'); insert into t (n) select 2;
         create external table own stored as csv location 'own.csv'; create temp table gone as from t;
         create view total as select sum(n) n from (select n from t union all from own)");
    assert_eq!(run("from total; select count(*) n from t version as of 1"), "n\n103\nn\n1\n");
    for (script, words) in [
        ("from gone", "not found"),
        ("insert into t (s) values ('b')", "may not be NULL"),
        ("insert into t values (1)", "1 values are given for 2 columns"),
        ("insert into t select 1 / (n - 5), 'x' from range(9) r(n)", "zero"),
        ("insert into own values (1)", "only those take INSERT"),
        ("create table t as select 1", "already exists"),
        ("create table k (id int primary key)", "PRIMARY KEY"),
        ("create or replace view total as from total", "itself"),
    ] {
        assert_failed(kept(folder.path(), script).output().unwrap(), 1, words);
    }
    assert_eq!(run("create or replace table t as select n * 10 n from t; from total"), "n\n130\n");
    run("drop table t, own");
    assert!(!folder.path().join("w/t").exists() && folder.path().join("own.csv").exists());
    assert_failed(kept(folder.path(), "from total").output().unwrap(), 1, "not found");
}

#[test]
fn a_new_table_leaves_the_files_in_its_way_alone() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("w/t")).unwrap();
    fs::write(folder.path().join("w/t/mine.csv"), "n\n1\n").unwrap();
    let script = "create table t as select 2 n; create table \"../u\" as from t; from \"../u\"; drop table t";
    assert_eq!(succeeds(&mut kept(folder.path(), script)), "n\n2\n");
    assert!(folder.path().join("w/t/mine.csv").exists() && folder.path().read_dir().unwrap().count() == 1);
}

#[test]
fn without_a_warehouse_nothing_is_left() {
    let folder = tempfile::tempdir().unwrap();
    let script =
        "create table t partition by (k) as select n, n % 3 k from range(10) r(n); select sum(n) n from t where k = 0";
    assert_eq!(succeeds(sql(folder.path(), "--nodes 2", script).env("TMPDIR", folder.path())), "n\n18\n");
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn writers_at_once_and_a_killed_one_lose_and_double_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!("create table if not exists t (n bigint); {}", "insert into t from range(10);".repeat(20));
    let writers = [(); 3].map(|()| kept(folder.path(), &script).spawn().unwrap());
    for output in writers.map(|writer| writer.wait_with_output().unwrap()) {
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    let files =
        || folder.path().join("w").read_dir().unwrap().flat_map(|it| it.unwrap().path().read_dir().unwrap()).count();
    let (before, endless) = (files(), "insert into t select n * 7919 from range(100000000000) r(n)");
    let mut killed = kept(folder.path(), endless).spawn().unwrap();
    eventually("it writes", || (files() > before).then_some(()));
    killed.kill().and_then(|()| killed.wait()).unwrap();
    assert_eq!(succeeds(&mut kept(folder.path(), "select count(*) c, sum(n) n from t")), "c,n\n600,2700\n");
}

#[test]
fn a_warehouse_of_version_1_still_opens_and_a_later_or_damaged_one_is_refused() {
    let formats = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats");
    let script = "from total; select count(*) n from information_schema.tables where table_schema = 'public'";
    assert_eq!(succeeds(&mut sql(&formats, "--warehouse warehouse-1", script)), "n\n3\nn\n3\n");
    let (folder, later) =
        (tempfile::tempdir().unwrap(), ("w/_catalog/00000000000000000000.json", &b"{\"version\": 2}"[..]));
    assert_failed(command(folder.path(), &[later], "--warehouse w", "from t").output().unwrap(), 1, "version 1");
    let astray = br#"{"version": 1, "mark": "", "entries": {"t": {"kind": "table", "folder": ".."}}}"#;
    assert_failed(
        command(folder.path(), &[(later.0, astray)], "--warehouse w", "drop table t").output().unwrap(),
        1,
        "outside",
    );
}

#[test]
fn nodes_copy_to_a_folder_which_is_replaced_only_on_request() {
    let folder = tempfile::tempdir().unwrap();
    let copy = |options| {
        format!("copy (select n, 'a/' || (n % 2) k from range(1000) r(n)) to 'out' (partition_by (k), {options});")
    };
    let run = |options| sql(folder.path(), "--nodes 2", &(copy(options) + "select count(*) n, max(k) k from 'out/'"));
    assert_eq!(succeeds(&mut run("compression zstd")), "count\n1000\nn,k\n1000,a/1\n");
    assert_failed(run("format csv").output().unwrap(), 1, "OVERWRITE");
    assert!(succeeds(&mut run("append")).ends_with("\n2000,a/1\n"));
    assert!(succeeds(&mut run("format csv, delimiter '|', compression gzip, overwrite")).ends_with("\n1000,a/1\n"));
}

#[test]
fn files_in_from_take_their_options() {
    let (folder, files) = (tempfile::tempdir().unwrap(), [("d/x=1/a.csv", &b"zip;day\n1;02/03/2024\n"[..])]);
    let run = |script| command(folder.path(), &files, "", script);
    let typed = "from read_csv('d/*/*.csv', delim = ';', dateformat = '%d/%m/%Y', types = {'zip': 'double'})";
    assert_eq!(succeeds(&mut run(typed)), "zip,day,x\n1.0,2024-03-02,1\n");
    let named = "from read_csv(['d'], all_varchar = true, names = ['z'], hive_partitioning = false)";
    assert_eq!(succeeds(&mut run(named)), "z,day\n1,02/03/2024\n");
    assert_eq!(succeeds(&mut run("select a.zip from 'd/x=1/a.csv'")), "zip\n1\n");
    assert_failed(run("from read_csv('d', ignore_errors = true)").output().unwrap(), 1, "ignore_errors");
    assert_failed(run("from d version as of 1").output().unwrap(), 1, "not a Delta or Iceberg table");
}

#[test]
fn a_text_that_stands_for_null_is_null_unless_it_is_quoted() {
    let (folder, files) = (tempfile::tempdir().unwrap(), [("a.csv", &b"n,word\n3,?x\n?x,\"?x\"\n4,b\n"[..])]);
    let sql = "select sum(n) as n, count(word) as words, min(word) as least from read_csv('a.csv', nullstr = '?x')";
    assert_eq!(succeeds(&mut command(folder.path(), &files, "", sql)), "n,words,least\n7,2,?x\n");
}
