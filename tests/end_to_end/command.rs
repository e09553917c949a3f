//! `evenkeel sql` and `evenkeel gen`, as a user runs them.

use std::fs;

use arrow::ipc::reader::StreamReader;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{GENERATED, assert_failed, evenkeel, succeeds, texts};

fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("data")).unwrap();
    fs::write(folder.path().join("data/People.csv"), "id,name\n2,\"Li, Ann\"\n1,Åsa\n3,\n").unwrap();
    folder
}

const PEOPLE: &str = "select * from people order by id";

#[test]
fn every_format_holds_the_same_rows() {
    let folder = folder();
    let run =
        |flags: &str, sql: &str| succeeds(evenkeel(folder.path(), &format!("sql --data data {flags} -c")).arg(sql));
    assert_eq!(run("", PEOPLE), "id  name\n──  ───────\n 1  Åsa\n 2  Li, Ann\n 3  NULL\n");
    let csv = "id,name\n1,Åsa\n2,\"Li, Ann\"\n3,\n";
    assert_eq!(run("--nodes 2 --format csv", PEOPLE), csv);
    assert_eq!(
        run("--format csv", "select [id] l from people where id > 2; select id from people where false"),
        "l\n[3]\nid\n"
    );
    assert!(run("--format json", PEOPLE).ends_with("{\"id\":3,\"name\":null}\n"));

    run("--output out.arrow", PEOPLE);
    let batches = StreamReader::try_new(fs::File::open(folder.path().join("out.arrow")).unwrap(), None).unwrap();
    assert_eq!(
        batches.flat_map(|batch| texts(&batch.unwrap())).collect::<Vec<_>>(),
        [["1", "Åsa"], ["2", "Li, Ann"], ["3", "NULL"]]
    );
    run("--output out.parquet", PEOPLE);
    assert_eq!(run("--table copy=out.parquet --format csv", "select * from copy"), csv);
}

#[test]
fn stats_have_a_line_for_each_statement() {
    let folder = folder();
    fs::write(
        folder.path().join("script.sql"),
        "set sharing = off;\nselect * from people a join people b using (id);\n",
    )
    .unwrap();
    succeeds(&mut evenkeel(folder.path(), "sql --data data --nodes 2 --stats stats -f script.sql"));
    let text = fs::read_to_string(folder.path().join("stats")).unwrap();
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!((lines.len(), &lines[1]["rows"], &lines[1]["retries"]), (2, &3.into(), &0.into()));
    let nodes = lines[1]["nodes"].as_array().unwrap();
    assert_eq!(nodes.iter().map(|node| node["rows_probed"].as_u64().unwrap()).sum::<u64>(), 3);
    for field in
        ["busy_ms", "idle_ms", "bytes_sent", "steals", "table_bytes_shipped", "spilled_bytes", "peak_memory_bytes"]
    {
        assert!(nodes[1][field].is_number() && nodes[1]["name"] == "node-2", "{field}");
    }
}

#[test]
fn bad_input_gets_one_message_that_names_the_cause() {
    let folder = folder();
    fs::write(folder.path().join("data/fake.parquet"), "id\n1\n").unwrap();
    fs::write(folder.path().join("data/ragged.csv"), "a,b\n1,2\n3,4,5\n").unwrap();
    let mut torn = fs::read(GENERATED.join("nation/0000.parquet")).unwrap();
    torn[4..200].fill(0xff);
    fs::write(folder.path().join("data/torn.parquet"), torn).unwrap();
    for (flags, sql, code, words) in [
        ("", "selec 1", 1, "selec"),
        ("", "select * from nowhere", 1, "nowhere"),
        ("", "select age from people", 1, "age"),
        ("", "select * from fake", 1, "fake.parquet"),
        ("", "select * from ragged", 1, "ragged.csv"),
        ("--nodes 2", "select * from torn", 1, "torn.parquet"),
        ("--nodes 2", "select cast(name as int) from people where id = 1", 1, "Åsa"),
        (
            "--memory 1MB",
            "with recursive t(n) as (select value from range(900000) union select n from t) select max(n) from t",
            1,
            "1.0 MB of memory",
        ),
        ("--set statement_timeout=50ms", "select count(*) from range(90000000000)", 1, "statement_timeout of 50.0 ms"),
        ("--spill data/ragged.csv", "select 1", 1, "cannot spill here"),
        ("", "update people set id = 1", 1, "not supported"),
        ("--table t=missing.csv", "select 1", 1, "missing.csv"),
        ("--set sharing=maybe", "select 1", 2, "one of on, off, always"),
        ("--nodes 0", "select 1", 2, "--nodes"),
        ("--memory lots", "select 1", 2, "not a size"),
    ] {
        let output = evenkeel(folder.path(), &format!("sql --data data {flags} -c")).arg(sql).output().unwrap();
        assert!(output.stdout.is_empty(), "{sql}");
        assert_failed(output, code, words);
    }
}

#[test]
fn a_failed_statement_leaves_the_output_file_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("out.csv"), "before").unwrap();
    let late_fault = "select 1 / (200000 - value) from range(300000)";
    assert_failed(evenkeel(folder.path(), "sql --output out.csv -c").arg(late_fault).output().unwrap(), 1, "zero");
    assert_eq!(fs::read_to_string(folder.path().join("out.csv")).unwrap(), "before");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn generated_skew_is_as_asked_and_the_same_in_any_layout() {
    let folder = tempfile::tempdir().unwrap();
    let facts = "select round(avg(case when customer = 1 then 1 else 0 end), 1), sum(amount) from purchases;
        select round(avg(case when topic = 0 then 1 else 0 end), 1) from offers join visits using (topic)";
    let [parquet, csv] = [("a", "--files 1"), ("b", "--files 3 --format csv")].map(|(name, layout)| {
        succeeds(&mut evenkeel(
            folder.path(),
            &format!("gen skew --rows 40000 --hot-share 0.3 --product-skew 0.5 --output {name} {layout}"),
        ));
        succeeds(evenkeel(folder.path(), &format!("sql --data {name} --format csv -c")).arg(facts))
    });
    assert!(parquet == csv && csv.contains("\n0.3,") && csv.ends_with("\n0.5\n"), "{parquet}{csv}");
    assert_failed(evenkeel(folder.path(), "gen skew --output a").output().unwrap(), 1, "there already");
    assert_failed(evenkeel(folder.path(), "gen tpch --scale 0 --output c").output().unwrap(), 1, "scale");
}

#[test]
fn the_demo_runs_in_an_empty_folder() {
    let folder = tempfile::tempdir().unwrap();
    let shown = succeeds(&mut evenkeel(folder.path(), "demo"));
    for words in ["GERMANY", "share of work", "node-2", "With sharing off", "With sharing on"] {
        assert!(shown.contains(words), "{shown}");
    }
    assert_eq!(shown.matches("unoptimized").count(), if cfg!(debug_assertions) { 3 } else { 0 });
    assert!(folder.path().join("evenkeel-demo.html").exists());
}

#[test]
fn a_benchmark_tries_every_combination_and_catches_a_wrong_answer() {
    let folder = folder();
    let queries = folder.path().join("queries");
    fs::create_dir(&queries).unwrap();
    fs::write(queries.join("<steady>.sql"), "select count(*) from people a join people b using (id);").unwrap();
    let bench = || {
        evenkeel(
            folder.path(),
            "bench queries queries --data data --nodes 1,2 --set sharing=on,off --runs 2 --output r.json",
        )
    };
    assert!(succeeds(&mut bench()).contains("evenkeel nodes=2 sharing=off"));
    let results: Value = serde_json::from_slice(&fs::read(folder.path().join("r.json")).unwrap()).unwrap();
    assert_eq!(
        (&results["version"], results["series"][3]["timings"][0]["seconds"].as_array().unwrap().len()),
        (&1.into(), 2)
    );
    assert!(fs::read_to_string(folder.path().join("r.svg")).unwrap().contains("&lt;steady>"));

    fs::write(queries.join("unsteady.sql"), "select random()").unwrap();
    assert_failed(bench().output().unwrap(), 1, "wrong answer");
}

#[test]
fn benchmark_results_of_version_1_still_open() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("r.json"), include_str!("../formats/results-1.json")).unwrap();
    assert!(succeeds(&mut evenkeel(folder.path(), "bench show r.json")).contains("evenkeel nodes=2 sharing=off"));
}
