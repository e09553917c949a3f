//! `--trace`, and the commands that read a trace.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use evenkeel_bench::generators::skew::PRODUCT_QUERY;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{GENERATED, assert_failed, corpus_data, evenkeel, succeeds};

fn traced() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut command =
        evenkeel(folder.path(), "sql --nodes 2 --threads 1 --set join_distribution=partitioned --trace t.json --data");
    succeeds(command.arg(&*GENERATED).args(["-c", &format!("select '</script>'; {PRODUCT_QUERY}")]));
    folder
}

#[test]
fn a_trace_shows_every_step_of_sharing_on_one_clock() {
    let folder = traced();
    let trace: Value = serde_json::from_slice(&fs::read(folder.path().join("t.json")).unwrap()).unwrap();
    let events = trace["traceEvents"].as_array().unwrap();
    let names: BTreeSet<&str> = events.iter().map(|event| event["name"].as_str().unwrap()).collect();
    let steps = [
        "idle",
        "starving",
        "offer",
        "refusal",
        "lend, shipping tables",
        "steal",
        "re-route",
        "end, phase one",
        "end, phase two",
    ];
    for name in steps.into_iter().chain(["ended", "#3 probe inner join", "queue #3 probe inner join"]) {
        assert!(names.contains(name), "no {name} in {names:?}");
    }

    let ends = |phase: &str| -> BTreeMap<u64, f64> {
        let arrows = events.iter().filter(|event| event["ph"] == phase);
        arrows.map(|event| (event["id"].as_u64().unwrap(), event["ts"].as_f64().unwrap())).collect()
    };
    let (starts, finishes) = (ends("s"), ends("f"));
    assert!(starts.keys().eq(finishes.keys()));
    // The processes' clocks start tens of milliseconds apart. Aligned, no stolen work arrives much before it was sent.
    assert!(starts.iter().all(|(id, start_us)| finishes[id] > start_us - 5000.0), "{starts:?} {finishes:?}");

    let summary = succeeds(&mut evenkeel(folder.path(), "trace summary t.json"));
    assert!(
        summary.starts_with("Query 2 of 2") && summary.contains("Hot buckets") && summary.lines().count() < 40,
        "{summary}"
    );
    succeeds(&mut evenkeel(folder.path(), "trace html t.json"));
    assert_eq!(fs::read_to_string(folder.path().join("t.html")).unwrap().matches("</script>").count(), 2);
}

#[test]
fn a_trace_of_version_1_still_opens() {
    let summary = succeeds(&mut evenkeel(&corpus_data().with_file_name("formats"), "trace summary trace-1.json"));
    assert!(summary.contains("#3 probe inner join") && summary.contains("Hot buckets"), "{summary}");
}

#[test]
fn a_damaged_trace_gets_a_clear_error() {
    let folder = tempfile::tempdir().unwrap();
    let whole = fs::read_to_string(corpus_data().with_file_name("formats").join("trace-1.json")).unwrap();
    for (text, words) in [
        (whole[..whole.len() / 2].to_owned(), "damaged"),
        ("{\"traceEvents\": []}".to_owned(), "not an evenkeel trace"),
        (whole.replace("\"op\":3", "\"op\":3000"), "do not agree"),
        (whole.replace("\"version\":1", "\"version\":99"), "version 99"),
    ] {
        fs::write(folder.path().join("bad.json"), text).unwrap();
        for command in ["trace summary bad.json", "trace html bad.json"] {
            assert_failed(evenkeel(folder.path(), command).output().unwrap(), 1, words);
        }
    }
    assert!(!folder.path().join("bad.html").exists());
}
