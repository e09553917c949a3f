//! Statements that ask for too much. Each gives its answer or a clear error, in bounded memory, and can be stopped.

use std::path::Path;
use std::process::Output;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{RecordBatch, StringArray};

use crate::harness::{GENERATED, PATIENCE, TestCluster, assert_failed, evenkeel, write_parquet};

/// What an optimized program's own pages take of the allowance. Those of this one are not counted.
const PROGRAM_MB: i64 = 40;

/// Runs a statement in a process of its own, and checks that it stays within the allowance that the manual gives.
fn run_within_allowance(data: &Path, sql: &str) -> Output {
    let mut command = evenkeel(data, "sql --data . --format csv --threads 2 --memory 64MB -c");
    let mut child = command.arg(sql).spawn().unwrap();
    let (mut peak_kb, began) = (0, Instant::now());
    // The line is gone once the process has ended.
    while let Some(kb) = peak_resident_kb(child.id()) {
        peak_kb = kb;
        if began.elapsed() > PATIENCE {
            child.kill().unwrap();
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(peak_kb > 0 && peak_kb >> 10 <= 64 * 5 / 4 + 100 - PROGRAM_MB, "{} MB for {sql}", peak_kb >> 10);
    child.wait_with_output().unwrap()
}

fn assert_answer(data: &Path, sql: &str, answer: &str) {
    let output = run_within_allowance(data, sql);
    assert_eq!(String::from_utf8_lossy(&output.stdout).lines().nth(1), Some(answer), "{sql}: {output:?}");
}

fn peak_resident_kb(process: u32) -> Option<i64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kb = |name| {
        status.lines().find_map(|line| line.strip_prefix(name))?.trim_end_matches("kB").trim().parse::<i64>().ok()
    };
    Some(kb("VmHWM:")? - kb("RssFile:")?)
}

#[test]
fn a_process_stays_within_its_allowance_on_rows_of_many_times_its_budget() {
    let rows = "(select value as k, repeat('x', 1000) || cast(value as varchar) as text from range(200000))";
    for (sql, answer) in [
        (
            format!("select count(*), max(length(a.text || b.text)) from {rows} a join {rows} b using (k)"),
            "200000,2012",
        ),
        (format!("select count(*) from (select distinct text from {rows})"), "200000"),
        (format!("select k from {rows} order by text offset 199999"), "99999"),
    ] {
        assert_answer(&GENERATED, &sql, answer);
    }
}

#[test]
fn wide_values_go_through_each_operator_a_few_at_a_time() {
    let text = "repeat(cast(value + 1000 as varchar), 25000)";
    let wide = format!("(select value as k, {text} as text from range(3000))");
    for (sql, answer) in [
        (format!("select count(*) from range(3000) where strpos({text}, '9') > 0"), "813"),
        (format!("select length(max({text})) from range(3000)"), "100000"),
        (format!("select k from {wide} order by text desc offset 2998"), "1"),
        (
            format!("select sum(octet_length(text || 'x')) from (select * from {wide} order by -k offset 1)"),
            "299902999",
        ),
        (
            format!("select sum(octet_length(upper(text))) from (select * from {wide} limit 1) a, range(3000)"),
            "300000000",
        ),
        ("select count(*) from (select unnest(range(value + 20000)) from range(1500))".into(), "31124250"),
        (
            "select sum(l[i + 1]) from (select l, unnest(l) as i from (select range(value + 6000) as l from range(1)))"
                .into(),
            "17997000",
        ),
    ] {
        assert_answer(&GENERATED, &sql, answer);
    }
}

#[test]
fn a_row_group_that_is_larger_than_the_memory_is_read_page_by_page() {
    let folder = tempfile::tempdir().unwrap();
    let texts = StringArray::from_iter_values((0..4000).map(|row| format!("{row:05}").repeat(10_000)));
    write_parquet(
        &folder.path().join("t.parquet"),
        &RecordBatch::try_from_iter([("s", Arc::new(texts) as _)]).unwrap(),
        4000,
    );
    assert_answer(folder.path(), "select sum(octet_length(s)), max(left(s, 5)) from t", "200000000,03999");
}

#[test]
fn a_value_that_cannot_fit_is_refused_before_it_is_made() {
    for value in [
        "cardinality(range(1000000000))",
        "cardinality(generate_series(timestamp '2000-01-01', timestamp '2200-01-01', interval '1 second'))",
        "cardinality(array_repeat(range(100000), 100000))",
        "cardinality(array_resize([1], 1000000000))",
        "length(repeat('x', 1500000000))",
        "length(lpad('x', 1500000000 + n_nationkey))",
        "length(replace(repeat('x', 100000), 'x', repeat('y', 100000)))",
        "length(regexp_replace(repeat('x', 100000), 'X', repeat('y', 100000), 'gi'))",
        "length(array_to_string(range(100000), repeat('y', 100000)))",
        "levenshtein(repeat('x', 900000), repeat('y', 900000))",
    ] {
        assert_failed(
            run_within_allowance(&GENERATED, &format!("select {value} from nation")),
            1,
            "a value is too large",
        );
    }
    let joined = "select length(string_agg(repeat('x', 10000) || value, ',')) from range(100000)";
    let running =
        "select max(cardinality(l)) from (select array_agg(value) over (order by value) as l from range(100000))";
    for sql in [joined, running, "select cardinality(array_agg(value)) from range(100000000)"] {
        assert_failed(run_within_allowance(&GENERATED, sql), 1, "cannot go to disk");
    }
    assert_answer(
        &GENERATED,
        "select length(replace(repeat('x', 900000) || 'z', 'z', repeat('y', 100000)))",
        "1000000",
    );
}

#[test]
fn a_small_result_is_not_refused_for_what_it_might_have_been() {
    let long = "(select string_agg(repeat('x', 1000) || value, '') as s from range(9000))";
    let far = "(values (null, 1700000000), (1699999999, 1700000000)) t(low, high)";
    let edit = "levenshtein(repeat('x', 50) || value, repeat('x', 50) || '7') = 0";
    for (sql, answer) in [
        (format!("select substr(s, 1, 2), substr(s, 3, 2), left(s, 1) from {long}"), "xx,xx,x"),
        (format!("select sum(cardinality(range(low, high))) from {far}"), "1"),
        (format!("select count(*) filter (where {edit}) from range(3000)"), "1"),
    ] {
        assert_answer(&GENERATED, &sql, answer);
    }
}

#[test]
fn nesting_does_not_double_a_statement_at_each_level() {
    let nested = |before: &str, inner: &str, after: &str| format!("{}{inner}{}", before.repeat(22), after.repeat(22));
    let zero_or_null = nested("coalesce(", "case when n_regionkey = 0 then 0 end", " + 0, null)");
    let steps = (1..40).map(|step| format!(", t{step} as (select x - x + x as x from t{})", step - 1));
    for (sql, answer) in [
        (format!("select sum({}) from nation", nested("coalesce(", "nullif(n_nationkey, 0)", " + 1, 0)")), "849"),
        (format!("select count(*) filter (where coalesce({zero_or_null}, 8 / n_regionkey) > 2) from nation"), "10"),
        (
            format!(
                "select count(*) from nation where {}",
                nested("case when ", "n_regionkey = 1", " then n_nationkey > 1 else n_nationkey = 0 end")
            ),
            "4",
        ),
        (
            format!(
                "with t0 as (select n_nationkey as x from nation) {} select x from t39 where x = 7",
                String::from_iter(steps)
            ),
            "7",
        ),
    ] {
        assert_answer(&GENERATED, &sql, answer);
    }
    let between =
        format!("select {} from nation", nested("(", "(n_nationkey > 0)", " between false and (n_regionkey > 1))"));
    assert_failed(run_within_allowance(&GENERATED, &between), 1, "too complex");
}

#[test]
fn rows_that_are_split_for_their_size_keep_their_order_and_their_limit() {
    let cluster = TestCluster::with_memory(2, 2, 16 << 20, "");
    let mut client = cluster.client(&GENERATED);
    let wide = "repeat(cast(value as varchar), 9000)";
    let rows =
        client.rows(&format!("select value, {wide} from (select * from range(1000) order by value desc offset 1)"));
    assert!(rows.iter().map(|row| row[0].parse::<i32>().unwrap()).eq((0..999).rev()));
    let limited = client.rows(&format!("select {wide} from range(1000, 900000000) limit 700"));
    assert_eq!(limited.len(), 700);
}

#[test]
fn a_long_string_that_rows_share_is_spilled_once_for_a_batch() {
    let cluster = TestCluster::with_memory(1, 2, 32 << 20, "spilling=always");
    let mut client = cluster.client(&GENERATED);
    let texts = "(select value as k, arrow_cast(repeat(cast(value + 1000 as varchar), 1000), 'Utf8View') as text from range(100) limit 100)";
    let rows = format!("select value, text from range(40000) join {texts} on k = value % 100 order by -value offset 1");
    assert_eq!(
        client.text(&format!("select sum(octet_length(text)), count(distinct left(text, 4)) from ({rows})")),
        "159996000 100"
    );
    let spilled = client.take_total(|node| node.spilled_bytes());
    assert!((1..20 << 20).contains(&spilled), "{spilled}");
}

#[test]
fn the_timeout_covers_planning_and_leaves_the_session_usable() {
    let cluster = TestCluster::start(1, 1, "statement_timeout=1ms");
    let mut client = cluster.client(&GENERATED);
    let tables = Vec::from_iter((0..60).map(|at| format!("nation n{at}"))).join(", ");
    let error = client.try_rows(&format!("select count(*) from {tables}")).unwrap_err();
    assert!(error.to_string().contains("statement_timeout"), "{error}");
    client.rows("set statement_timeout = '60s'");
    assert_eq!(client.text("select 1"), "1");
}
