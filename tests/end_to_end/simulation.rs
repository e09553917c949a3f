//! The simulator's command, and the papers' generators.

use std::fs;

use crate::harness::{assert_failed, evenkeel, succeeds};

#[test]
fn a_seed_gives_the_same_bytes_and_a_trace_that_opens_and_says_what_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let run = |seed, trace| {
        let flags = format!("--nodes 3 --cores 2 --scale 0.2 --zipf 0.6 --seed {seed} --trace {trace}");
        (
            succeeds(&mut evenkeel(folder.path(), &format!("simulate joins {flags}"))),
            fs::read(folder.path().join(trace)).unwrap(),
        )
    };
    let first = run(5, "a.json");
    assert!(first == run(5, "b.json") && first != run(6, "c.json"));
    assert!(first.0.starts_with("SIMULATED"));
    assert!(succeeds(&mut evenkeel(folder.path(), "trace summary a.json")).contains("SIMULATED"));
}

#[test]
fn seeds_with_faults_pass_and_give_the_same_bytes_in_another_process() {
    let folder = tempfile::tempdir().unwrap();
    let run = |flags: &str| {
        let output = succeeds(&mut evenkeel(folder.path(), &format!("simulate faults --log --trace t.json {flags}")));
        (output, fs::read(folder.path().join("t.json")).unwrap())
    };
    let first = run("--seeds 1-12");
    assert!(first == run("--seeds 1-12 --jobs 2") && first != run("--seeds 13"));
    assert!(first.0.contains("FAULT") && first.0.lines().last().unwrap().starts_with("12 seeds, 0 failed"));
    succeeds(&mut evenkeel(folder.path(), "trace summary t.json"));
}

#[test]
fn a_partition_does_not_go_to_disk_and_back_for_ever() {
    let folder = tempfile::tempdir().unwrap();
    assert!(succeeds(&mut evenkeel(folder.path(), "simulate faults --seeds 2545")).starts_with("1 seeds, 0 failed"));
}

#[test]
fn a_windows_bucket_of_shared_strings_fits_beside_its_neighbours() {
    let folder = tempfile::tempdir().unwrap();
    let output = succeeds(&mut evenkeel(folder.path(), "simulate faults --seeds 17321"));
    assert!(output.starts_with("1 seeds, 0 failed"));
}

#[test]
fn a_profile_of_version_1_still_opens_and_a_damaged_one_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let profile = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/profile-1.json")).unwrap();
    fs::write(folder.path().join("good.json"), &profile).unwrap();
    fs::write(folder.path().join("bad.json"), profile.replace("8192.0", "0")).unwrap();
    assert!(succeeds(&mut evenkeel(folder.path(), "simulate join --profile good.json")).contains("a calibration on"));
    assert_failed(evenkeel(folder.path(), "simulate join --profile bad.json").output().unwrap(), 1, "bad.json");
}

#[test]
fn an_experiment_is_printed_and_drawn() {
    let folder = tempfile::tempdir().unwrap();
    let table = succeeds(&mut evenkeel(folder.path(), "bench papers --only arrays"));
    let parity = table.lines().find(|line| line.trim_start().starts_with("parity")).unwrap();
    assert_eq!(parity.split_whitespace().collect::<Vec<_>>(), ["parity", "1.00", "1.10", "2.50"]);
    assert!(fs::read_to_string(folder.path().join("experiments/arrays-1.svg")).unwrap().contains("SIMULATED"));
}

#[test]
fn generated_joins_have_one_answer_under_every_strategy() {
    let folder = tempfile::tempdir().unwrap();
    succeeds(&mut evenkeel(folder.path(), "gen joins --queries 2 --scale 0.005 --zipf 0.5 --output joins"));
    succeeds(&mut evenkeel(
        folder.path(),
        "bench queries joins/_queries --data joins --runs 1 --set strategy=dp,sp,fp,ps",
    ));
    succeeds(&mut evenkeel(folder.path(), "gen wisconsin --rows 20000 --output w"));
    for query in ["a_sel_b", "a_bprime", "c_sel_a_sel_b"] {
        let rows =
            succeeds(&mut evenkeel(folder.path(), &format!("sql --data w --format csv -f w/_queries/{query}.sql")));
        assert!(rows.contains("\n2000,AAA"), "{query}: {rows}");
    }
}
