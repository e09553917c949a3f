//! Results that are written to files and terminals.

use std::fs;

use crate::files::{command, refused, rows};
use crate::harness::{assert_failed, evenkeel, succeeds};

#[test]
fn copy_writes_each_format_in_order_and_whole_or_not_at_all() {
    let folder = tempfile::tempdir().unwrap();
    let run = |sql: &str| command(folder.path(), &[], "", sql).output().unwrap();
    let query = "select value as n, 'x,' || value as text from range(300000) order by 1 desc";
    for target in ["'a.parquet'", "'b.csv'", "'c.arrow'", "'d.jsonl'", "'e.pq' (format parquet)"] {
        assert_eq!(run(&format!("copy ({query}) to {target}")).stdout, b"count\n300000\n");
        let read = run(&format!("select count(*) as rows, sum(n) as n, max(text) as text from {}", &target[1..2]));
        assert_eq!(String::from_utf8_lossy(&read.stdout), "rows,n,text\n300000,44999850000,\"x,99999\"\n");
    }
    let written = fs::read_to_string(folder.path().join("b.csv")).unwrap();
    assert!(written.lines().skip(1).zip((0..300_000).rev()).all(|(line, n)| line.starts_with(&format!("{n},"))));
    assert_failed(run("copy (select 1 / (value - 200000) from range(300000)) to 'b.csv'"), 1, "zero");
    assert_eq!(fs::read_to_string(folder.path().join("b.csv")).unwrap(), written);
    assert_eq!(folder.path().read_dir().unwrap().count(), 5);
    run("copy (with w as materialized (select 'é'''')' as a) select a, - -2 as b from w) to 'f.csv'");
    assert_eq!(fs::read_to_string(folder.path().join("f.csv")).unwrap(), "a,b\né''),2\n");
    assert_failed(run("copy (drop table a) to 'g.csv'"), 1, "a query");
}

#[test]
fn json_and_parquet_keep_every_value_and_column() {
    let twins = "select * from (select cast('NaN' as double) v, from_unixtime(86400) t) a, (select 2 v) b";
    let sql = format!("copy ({twins}) to 'a.jsonl'; copy ({twins}) to 'b.parquet'; select * from a; select * from b");
    assert!(rows(&[], "", &sql).ends_with(&"v,t,v_3\nNaN,1970-01-02T00:00:00,2\n".repeat(2)));
    refused(&[], "copy (select to_timestamp_seconds(1700000000000000) t) to 'a.jsonl'", "a.jsonl");
    refused(&[("t.csv", b"v\n\x1b[2J\n")], "select cast(v as int) from t", "\\u{1b}[2J");
}

#[test]
fn each_suffix_is_written_as_it_says_and_read_back() {
    let suffixes: [(&str, &[u8]); 12] = [
        ("tsv", b"n\ttext\n"),
        ("psv", b"n|text\n"),
        ("CSV", b"n,text\n"),
        ("pq", b"PAR1"),
        ("feather", b"ARROW1"),
        ("arrow", b"\xff\xff\xff\xff"),
        ("csv.gz", b"\x1f\x8b"),
        ("jsonl.zst", b"\x28\xb5"),
        ("tsv.bz2", b"BZh"),
        ("csv.xz", b"\xfd7zXZ"),
        ("json.zip", b"PK"),
        ("zip", b"PK"),
    ];
    for (suffix, start) in suffixes {
        let (folder, query) = (tempfile::tempdir().unwrap(), "select 1 as n, 'a,|b' as text");
        succeeds(evenkeel(folder.path(), &format!("sql --output a.{suffix} -c")).arg(query));
        succeeds(&mut command(folder.path(), &[], "", &format!("copy ({query}) to 'b.{suffix}'")));
        for name in ["a", "b"] {
            assert!(fs::read(folder.path().join(format!("{name}.{suffix}"))).unwrap().starts_with(start), "{suffix}");
            assert_eq!(succeeds(&mut command(folder.path(), &[], "", &format!("from {name}"))), "n,text\n1,\"a,|b\"\n");
        }
    }
    refused(&[], "copy (select 1) to 'a.parquet.gz'", "only text is compressed");
}

#[test]
fn empty_text_and_null_survive_csv() {
    let tables = [
        "values (1, ''), (2, null), (3, 'x'), (null, null)",
        "values ('x'), (''), (null)",
        "values ('x'), (null)",
        "values ('', ''), (null, null), ('', null)",
        "values (1), (null)",
        "select nullif(value, 9000), nullif('x', case value when 9000 then 'x' end) from range(10000)",
    ];
    for table in tables {
        let lacks = |one: &str, other: &str| format!("(select count(*) from (({one}) except all ({other})))");
        let sql =
            format!("copy ({table}) to 't.csv'; select {} + {} as n", lacks(table, "from t"), lacks("from t", table));
        assert!(rows(&[], "", &sql).ends_with("n\n0\n"), "{table}");
    }
}

#[test]
fn a_script_without_a_result_leaves_the_output_file_alone() {
    let folder = tempfile::tempdir().unwrap();
    succeeds(&mut command(folder.path(), &[("old.csv", b"v\n1\n")], "--output old.csv", "set sharing = off"));
    assert_eq!(fs::read(folder.path().join("old.csv")).unwrap(), b"v\n1\n");
}

#[test]
fn text_is_not_acted_on_by_a_terminal_or_a_spreadsheet() {
    let shown = succeeds(evenkeel(".".as_ref(), "sql -c").arg("select 'a' || chr(8238) || 'b' as t"));
    assert!(shown.contains("a\\u{202e}b"), "{shown}");
    let sql = "select '=1+1' as \"@a\", -1 as b, '-1' as c";
    assert_eq!(rows(&[], "", sql), "@a,b,c\n=1+1,-1,-1\n");
    assert_eq!(rows(&[], "--escape-formulas", sql), "'@a,b,c\n'=1+1,-1,'-1\n");
}
