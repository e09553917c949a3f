//! Tables in S3, from a small server on loopback that fails some requests.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::harness::{GENERATED, assert_failed, evenkeel, succeeds};

const KEY_ID: &str = "TESTKEYIDTHATMUSTNOTSHOW";
const SECRET: &str = "test-secret-that-must-not-show";

fn keys(folder: &Path) -> Vec<(String, u64)> {
    let of_entry = |entry: fs::DirEntry| match entry.metadata().unwrap() {
        about if about.is_dir() => keys(&entry.path()),
        about => vec![(entry.path().strip_prefix(&*GENERATED).unwrap().display().to_string(), about.len())],
    };
    folder.read_dir().unwrap().flatten().flat_map(of_entry).collect()
}

fn listing(query: &str) -> String {
    let prefix = query.split('&').find_map(|pair| pair.strip_prefix("prefix=")).unwrap_or_default().replace("%2F", "/");
    let entry = |(key, size): (String, u64)| match key.strip_prefix(&prefix)?.split_once('/') {
        Some((folder, _)) if query.contains("delimiter") => {
            Some(format!("<CommonPrefixes><Prefix>{prefix}{folder}/</Prefix></CommonPrefixes>"))
        }
        _ => Some(format!(
            "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>2024-01-01T00:00:00.250Z</LastModified></Contents>"
        )),
    };
    format!(
        "<ListBucketResult>{}</ListBucketResult>",
        String::from_iter(BTreeSet::from_iter(keys(&GENERATED).into_iter().filter_map(entry)))
    )
}

async fn answer(request: Request) -> Response {
    static REQUESTS: AtomicUsize = AtomicUsize::new(0);
    let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if !header("authorization").contains(KEY_ID) || request.uri().path().starts_with("/locked") {
        return (StatusCode::FORBIDDEN, format!("<Error><AWSAccessKeyId>{KEY_ID}</AWSAccessKeyId></Error>"))
            .into_response();
    }
    if REQUESTS.fetch_add(1, Relaxed) % 20 == 3 {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    }
    if let Some(query) = request.uri().query() {
        return listing(query).into_response();
    }
    let Ok(bytes) = fs::read(GENERATED.join(request.uri().path().trim_start_matches("/bucket/"))) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let modified = ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT".to_owned());
    let Some((first, last)) = header("range").trim_start_matches("bytes=").split_once('-') else {
        return ([modified], bytes).into_response();
    };
    let range = ("content-range", format!("bytes {first}-{last}/{}", bytes.len()));
    (StatusCode::PARTIAL_CONTENT, [modified, range], bytes[first.parse().unwrap()..=last.parse().unwrap()].to_vec())
        .into_response()
}

#[test]
fn tables_in_s3_give_the_same_answers_and_no_key_shows() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (endpoint, folder) = (format!("http://{}", listener.local_addr().unwrap()), tempfile::tempdir().unwrap());
    runtime.spawn(async { axum::serve(listener, axum::Router::new().fallback(answer)).await });
    let in_s3 = |arguments: &str| {
        let mut command: Command = evenkeel(folder.path(), arguments);
        command.env_clear().envs([
            ("AWS_ENDPOINT_URL", &*endpoint),
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", SECRET),
        ]);
        command
    };
    let query = GENERATED.join("_queries/q05.sql");
    let expected = succeeds(evenkeel(&GENERATED, "sql --data . -f").arg(&query));
    let output = in_s3("sql --data s3://bucket --nodes 2 --trace t.json -f")
        .arg(&query)
        .env("EVENKEEL_LOG", "trace")
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
    let tables =
        "sql --table one=s3://bucket/nation/0000.parquet --table some=s3://bucket/reg*/*.parquet --format csv -c";
    assert!(succeeds(in_s3(tables).arg("select count(*) from one, \"some\"")).ends_with("\n125\n"));
    let locked = in_s3("sql --table t=s3://locked/t -c").arg("select * from t").output().unwrap();
    for shown in [&output.stderr, &locked.stderr, &fs::read(folder.path().join("t.json")).unwrap()] {
        assert!([KEY_ID, SECRET].iter().all(|key| !String::from_utf8_lossy(shown).contains(key)));
    }
    assert_failed(locked, 1, "403");
}

#[test]
fn an_object_that_is_replaced_after_it_was_surveyed_is_read_again() {
    /// The sniffer takes the first four reads. Size and time stay the same.
    async fn answer(request: Request) -> Response {
        static READS: AtomicUsize = AtomicUsize::new(0);
        let is_listing = request.uri().query().is_some();
        let version = if READS.fetch_add(usize::from(!is_listing), Relaxed) < 4 { 1 } else { 2 };
        if is_listing {
            let about = "<Key>t/a.csv</Key><Size>4</Size><LastModified>2024-01-01T00:00:00Z</LastModified>";
            return format!(
                "<ListBucketResult><Contents>{about}<ETag>\"{version}\"</ETag></Contents></ListBucketResult>"
            )
            .into_response();
        }
        let (first, last) = request.headers()["range"].to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
        let headers = [
            ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT".to_owned()),
            ("etag", format!("\"{version}\"")),
            ("content-range", format!("bytes {first}-{last}/4")),
        ];
        let text =
            if version == 1 { "v\n1\n" } else { "v\n2\n" }[first.parse().unwrap()..=last.parse().unwrap()].to_owned();
        (StatusCode::PARTIAL_CONTENT, headers, text).into_response()
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (endpoint, folder) = (format!("http://{}", listener.local_addr().unwrap()), tempfile::tempdir().unwrap());
    runtime.spawn(async { axum::serve(listener, axum::Router::new().fallback(answer)).await });
    let mut command = evenkeel(folder.path(), "sql --table t=s3://bucket/t --format csv --stats stats.json -c");
    command.env_clear().envs([("AWS_ENDPOINT_URL", &*endpoint), ("AWS_SKIP_SIGNATURE", "true")]);
    assert_eq!(succeeds(command.arg("select sum(v) as v from t")), "v\n2\n");
    assert!(fs::read_to_string(folder.path().join("stats.json")).unwrap().contains("\"retries\":1"));
}
