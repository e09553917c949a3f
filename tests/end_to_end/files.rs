//! Files as people save them.

use std::fs;
use std::io::Write;
use std::path::Path;

use crate::harness::{assert_failed, evenkeel, succeeds};

pub type Files<'a> = &'a [(&'a str, &'a [u8])];

pub fn command(folder: &Path, files: Files, flags: &str, sql: &str) -> std::process::Command {
    for (name, bytes) in files {
        fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        fs::write(folder.join(name), bytes).unwrap();
    }
    let mut command = evenkeel(folder, &format!("sql --data . --format csv {flags} -c"));
    command.arg(sql);
    command
}

pub fn rows(files: Files, flags: &str, sql: &str) -> String {
    succeeds(&mut command(tempfile::tempdir().unwrap().path(), files, flags, sql))
}

pub fn refused(files: Files, sql: &str, words: &str) {
    assert_failed(command(tempfile::tempdir().unwrap().path(), files, "", sql).output().unwrap(), 1, words);
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

const CLEAN: &str = "id,city,amount,day,code\n1,Köln,1234.5,2024-02-01,007\n2,\"A, B\",,2024-03-25,12\n";

#[test]
fn every_way_of_saving_a_table_gives_the_same_rows() {
    let utf16 = |text: &str| Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes));
    let json = "{\"id\":1,\"city\":\"Köln\",\"amount\":1234.5,\"day\":\"2024-02-01\",\"code\":\"007\"}\r\n\r\n\
        {\"code\":\"12\",\"id\":2,\"city\":\"A, B\",\"amount\":\"n/a\",\"day\":\"25/03/2024\"}";
    let array = format!("[\n{}\n]\n", json.replace("\r\n\r\n", ",").replace(",\"", ",\n  \""));
    let saved: [(&str, Vec<u8>); 14] = [
        ("t.json", array.into()),
        ("t.json", json.replace('{', "{\n  ").into()),
        ("t.csv", format!("# made,by,a,script,daily\n# rows,2,,,\n{CLEAN}").into()),
        ("t.csv", format!("\u{feff}{}\r\n,,,,\r\n", CLEAN.replace('\n', "\r\n")).into()),
        ("t.CSV", CLEAN.replace('\n', ",\r").into()),
        (
            "t.csv",
            b"sep=;\nid;city;amount;day;code\n1;K\xf6ln;1.234,5;01.02.2024;007\n \n2;A, B;NA;25.03.2024;12".into(),
        ),
        (
            "t.txt",
            utf16(
                "Export\r\n\r\nid\tcity\tamount\tday\tcode\r\n1\tKöln\t1,234.5\t2/1/2024\t007\r\n2\tA, B\t#N/A\t3/25/2024\t12\r\n",
            ),
        ),
        (
            "t.csv",
            "id, city, amount, day, code\n1, Köln, 1.2345e3, 1 Feb 2024, 007\n2, \"A, B\", -, 25-Mar-24, 12\n".into(),
        ),
        ("t.csv", format!("Sales,,,,\nMade by:,finance,,,\n{CLEAN}").into()),
        ("t.csv.gz", gzip(CLEAN.as_bytes())),
        ("t.tsv.zst", zstd::encode_all(CLEAN.replace(',', "\t").replace("A\t", "A,").as_bytes(), 1).unwrap()),
        ("t.jsonl", json.into()),
        ("t.ndjson", utf16(json)),
        ("t.json.gz", gzip(json.as_bytes())),
    ];
    for (name, bytes) in &saved {
        let sql = "select id + 0 as id, city, amount + 0 as amount, day + 0 as day, code from t order by 1";
        assert_eq!(rows(&[(name, bytes)], "", sql), CLEAN, "{}", String::from_utf8_lossy(bytes));
    }
}

#[test]
fn what_is_ambiguous_names_its_option_and_that_settles_it() {
    let cases: [(&[u8], &str, &str); 15] = [
        (b"n,v\n1,01/02/2024\n", "date_order=dmy", "2024-02-01"),
        (b"n;v\n1;1.234\n", "decimal=comma", "1234.0"),
        (b"n,v\n1,\"1,234\"\n", "decimal=point", "1234.0"),
        (b"n,v\n1,\xcc\xee\xf1\xea\xe2\xe0\n", "encoding=windows-1251", "Москва"),
        (b"n,v\n1,5\nTotal,5\n", "footer_rows=1", "5"),
        (b"n,v\nx,5\nTotal sales,5\n\nChecked by the auditors,\n", "footer_rows=2", "5"),
        (b"n,v\nx,5\nSource: the ledger,\n", "footer_rows=1", "5"),
        (b"v;label\n1.250;1,5\n", "decimal=point", "1.25"),
        (b"n,v\n1,\"a \\\"b\\\", c\"\n", "escape=backslash", "\"a \"\"b\"\", c\""),
        (b"n,v\n1,\"a \\\"b\\\"\"\n", "escape=backslash", "\"a \"\"b\"\"\""),
        (b"n,v\n1,a\\,b\\\\\n", "escape=backslash", "\"a,b\\\""),
        (b"n,v\r1,caf\x8e\r", "encoding=macintosh", "café"),
        (b"# station,north\n# unit,mm\nn,v\nrain,wet\n", "skip_rows=2", "wet"),
        (b"n,v\npcs,kg\n1,5\n", "header_rows=2", "5"),
        (b"n,v\n\"1,5\"x\n", "quotes=off", "\"5\"\"x\""),
    ];
    for (bytes, option, value) in cases {
        refused(&[("t.csv", bytes)], "select v from t", option.split_once('=').unwrap().0);
        assert_eq!(rows(&[("t.csv", bytes)], &format!("--read {option}"), "select v from t"), format!("v\n{value}\n"));
    }
    assert_eq!(rows(&[("t.csv", cases[0].0)], "", "select n from t"), "n\n1\n");
}

#[test]
fn decimal_commas_are_not_taken_for_delimiters() {
    for text in ["n;a;b\nx;1,5;2,5\ny;3,5;4,5\n", "n;a, EUR\nx;1,5\ny;3,5\n", "n;a, EUR;b, kg\nx;1,5;2,5\ny;3,5;4,5\n"]
    {
        assert_eq!(rows(&[("t.csv", text.as_bytes())], "", "select n from t order by 1"), "n\nx\ny\n");
    }
    assert_eq!(rows(&[("t.csv", b"n,\"a;b\"\n1,\"x;y\"\n")], "", "select n from t"), "n\n1\n");
}

#[test]
fn totals_are_noticed_where_a_piece_ends() {
    let text = format!("n,v\n{}Total,5\n", "x,1\n".repeat((2 << 20) / 4 - 3));
    for text in [text.clone(), text + &",\n".repeat(100)] {
        refused(&[("t.csv", text.as_bytes())], "select sum(v) from t", "footer_rows");
    }
}

#[test]
fn codes_that_are_declared_as_numbers_are_all_found() {
    let text = String::from("n,v\n") + &(1..20_000).map(|n| format!("{n:05},x\n")).collect::<String>();
    let sql =
        "create external table d (n bigint, v text) stored as csv location 't.csv'; select n from d where n = 19000";
    assert_eq!(rows(&[("t.csv", text.as_bytes())], "", sql), "n\n19000\n");
}

#[test]
fn types_widen_across_files_without_changing_a_value() {
    let files: Files = &[("j/a.jsonl", b"{\"u\":{\"a\":1}}"), ("j/b.jsonl", b"{\"u\":{\"b\":2,\"a\":1.5}}")];
    assert_eq!(rows(files, "", "select u['a'] as a, u['b'] as b from j order by 1"), "a,b\n1.0,\n1.5,2\n");
    let sql = "copy (select 16777217 as v) to '1.parquet'; copy (select cast(1.5 as real) as v) to '2.parquet';
        create external table t stored as parquet location '*.parquet'; select sum(v) as v from t";
    assert!(rows(&[], "", sql).ends_with("v\n16777218.5\n"));
}

#[test]
fn a_bad_row_is_reported_with_its_file_and_line() {
    let cases: [(&str, &[u8], &str); 6] = [
        ("t.csv", b"a,b\n1,\"x\ny\"\n\n5,6,7\n", "t.csv: line 5"),
        ("t.csv", b"a,b\r\n1,2\r\n3\r\n", "t.csv: line 3"),
        ("t.csv", b"a,b\n1,2\n3,\"4\n5,6\n", "t.csv: line 3"),
        ("t.csv", b"a,b\n1,2,3\n4,5,6\n7,8,9\n", "t.csv: line 2"),
        ("t.csv", b"a\n\xc3\xa9\n\xe9\n", "t.csv: line 3"),
        ("t.jsonl", b"{\"a\":1}\n{\"a\":2,}\n", "t.jsonl: line 2"),
    ];
    cases.iter().for_each(|(name, bytes, words)| refused(&[(name, bytes)], "select a from t", words));
    refused(&[("t.csv.gz", &gzip(CLEAN.as_bytes())[..40])], "select id from t", "t.csv.gz");
    let declared = "create external table d (a int, b text) stored as csv location 't.csv'; select sum(a) from d";
    refused(&[("t.csv", b"a,b\n1,x\n2.5,y\n")], declared, "t.csv: line 3");
}

#[test]
fn a_large_file_is_cut_between_records_and_typed_by_all_of_them() {
    let row = |n: u32| format!("{n},\"line \"\"{n}\"\"\n{n},x\",{}\n", if n == 149_990 { "0.5" } else { "1" });
    let text = String::from("n,text,v\n") + &(0..150_000).map(row).collect::<String>();
    let sql = "select count(*), sum(v), sum(n), count(distinct text) from t where text = 'line \"' || n || '\"' || chr(10) || n || ',x'";
    for (name, bytes) in [("t.csv", text.clone().into_bytes()), ("t.csv.gz", gzip(text.as_bytes()))] {
        assert!(rows(&[(name, &bytes)], "--nodes 2", sql).ends_with("\n150000,149999.5,11249925000,150000\n"));
    }
    assert!(rows(&[("t.csv", text.as_bytes())], "", "explain select v from t where n = 7").contains("1 of 3 parts"));
    refused(&[("t.csv", (text + "1,2,3,4\n").as_bytes())], "select count(*) from t", "line 300002");
}

#[test]
fn files_of_one_table_settle_its_names_and_types_together() {
    let files: Files = &[
        ("t/a.csv", b"Code,Day,N\n7,01/02/2024,NA\n"),
        ("t/b.csv", b"n ,code,DAY\n5,007,25/03/2024\n"),
        ("t/_SUCCESS", b""),
        ("t/.a.csv.crc", b"?"),
        ("u.csv", "code,År,a,A\n7x,1,2,3\n".as_bytes()),
    ];
    assert_eq!(
        rows(files, "", "select code, \"Day\", N + 1 as n1 from t order by 2"),
        "Code,Day,n1\n7,2024-02-01,\n007,2024-03-25,6\n"
    );
    assert_eq!(rows(files, "", "select ÅR, a, \"A\" from u left join t on u.CODE = t.\"Code\""), "År,a,A\n1,2,3\n");
}

#[test]
fn partitions_are_columns_and_prune_and_patterns_choose_files() {
    let files: Files = &[
        ("t/year=2023/city=S%C3%A3o/0.csv", b"v\n1\n"),
        ("t/year=2024/city=__HIVE_DEFAULT_PARTITION__/0.csv", b"v\n2\n"),
        ("t/year=2024/city=Oslo/0.jsonl", b"{\"v\": 4, \"tags\": [{\"k\": 1}]}"),
    ];
    assert_eq!(
        rows(files, "--nodes 2", "select year + 1 as y, city, v from t order by v"),
        "y,city,v\n2024,São,1\n2025,,2\n2025,Oslo,4\n"
    );
    assert!(rows(files, "", "explain select v from t where year = 2023").contains("1 of 3 parts"));
    assert_eq!(rows(files, "", "select tags[1]['k'] as k from t where city = 'Oslo'"), "k\n1\n");
    assert_eq!(rows(files, "--table g=t/**/*.csv", "select sum(v) as v, max(year) as y from g"), "v,y\n3,2024\n");
}

#[test]
fn an_error_points_at_its_place_and_the_nearest_name() {
    let files: Files = &[("sales.csv", CLEAN.as_bytes())];
    refused(
        files,
        "select id,\n  amuont from sales",
        "did you mean 'amount'?\n  line 2:   amuont from sales\n            ^^^^^^",
    );
    refused(
        &[("t.csv", b"n\n1\n2.5\nabout 3\n")],
        "select sum(n) from t",
        "column 'n' is text, since it has 'about 3'",
    );
    refused(files, "select 1 from sale", "did you mean 'sales'?");
    refused(
        files,
        "select 1 from sales where )",
        "line 1: select 1 from sales where )\n                                    ^",
    );
}

#[test]
fn a_first_row_of_values_is_not_taken_for_names() {
    for text in ["1,2\n3,4\n", "1,fig,2024-01-05\n2,pear,2024-01-06\n", "fig,NA\npear,2\n", "A-1001,fig\nB-1002,pear\n"]
    {
        refused(&[("t.csv", text.as_bytes())], "select * from t", "has_header");
        assert_eq!(
            rows(&[("t.csv", text.as_bytes())], "--read has_header=false", "select count(*) n from t"),
            "n\n2\n"
        );
    }
    for text in ["id,,\n1,a,b\n2,c,d\n", "land,2023,2024\nx,1,2\ny,3,4\n", "#,name\n1,a\n2,b\n", "# a,b\n1,2\n3,4\n"] {
        assert_eq!(rows(&[("t.csv", text.as_bytes())], "", "select count(*) n from t"), "n\n2\n", "{text}");
    }
}

#[test]
fn a_large_json_array_is_cut_between_objects_and_must_be_whole() {
    let objects =
        Vec::from_iter((0..70_000).map(|n| format!("{{\"n\": {n},\n \"s\": \"}},]\\\"\", \"l\": [{{\"k\": 1}}]}}")));
    let text = format!("[{}]", objects.join(",\n"));
    assert_eq!(
        rows(&[("t.json", text.as_bytes())], "", "select sum(n) n, count(distinct s) s from t"),
        "n,s\n2449965000,1\n"
    );
    refused(&[("t.json", b"[{\"n\": 1},\n{\"n\": 2}")], "select n from t", "line 2");
    refused(&[("t.json", b"[{\"n\":\n1},\n7]")], "select n from t", "line 3");
}

#[test]
fn a_spreadsheet_is_refused_with_advice() {
    refused(&[("Sales.xlsx", b"PK\x03\x04")], "select * from sales", "save each sheet as CSV");
    assert_eq!(rows(&[("t.xlsx", b"PK"), ("t.zip", b"PK"), ("t.csv", b"v\n1\n")], "", "from t"), "v\n1\n");
}

#[test]
fn folders_named_for_truths_are_truths_unless_another_is_not() {
    let files: Files =
        &[("t/paid=True/a.csv", b"v\n1\n"), ("t/paid=false/a.csv", b"v\n2\n"), ("t/paid=later/a.csv", b"v\n3\n")];
    assert_eq!(rows(&files[..2], "", "select v from t where paid"), "v\n1\n");
    assert_eq!(rows(files, "", "select v from t where paid = 'True'"), "v\n1\n");
}
