//! Tables in S3, from a small server on loopback that fails some requests.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use futures::{StreamExt, stream};
use tokio::runtime::Runtime;
use tokio::sync::Barrier;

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

/// Serves on loopback for as long as the runtime lasts, at the URL beside it.
fn serve(routes: Router) -> (Runtime, String) {
    let runtime = Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    runtime.spawn(async { axum::serve(listener, routes).await });
    (runtime, endpoint)
}

#[test]
fn tables_in_s3_give_the_same_answers_and_no_key_shows() {
    let ((_runtime, endpoint), folder) = (serve(Router::new().fallback(answer)), tempfile::tempdir().unwrap());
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
    let ((_runtime, endpoint), folder) = (serve(Router::new().fallback(answer)), tempfile::tempdir().unwrap());
    let mut command = evenkeel(folder.path(), "sql --table t=s3://bucket/t --format csv --stats stats.json -c");
    command.env_clear().envs([("AWS_ENDPOINT_URL", &*endpoint), ("AWS_SKIP_SIGNATURE", "true")]);
    assert_eq!(succeeds(command.arg("select sum(v) as v from t")), "v\n2\n");
    assert!(fs::read_to_string(folder.path().join("stats.json")).unwrap().contains("\"retries\":1"));
}

/// The services that give a role's keys, beside the store.
fn with_roles() -> Router {
    const EXPIRY: &str = "2999-01-01T00:00:00Z";
    fn keys_if(request: Request, header: &str, wanted: &str) -> Response {
        let keys = serde_json::json!({"AccessKeyId": KEY_ID, "SecretAccessKey": SECRET, "Token": "t0ken", "Expiration": EXPIRY});
        let is_allowed = request.headers().get(header).is_some_and(|value| value == wanted);
        if is_allowed { keys.to_string().into_response() } else { StatusCode::FORBIDDEN.into_response() }
    }
    let assume_role = async |request: Request| {
        match request.uri().query().unwrap().contains("WebIdentityToken=proof") {
        true => format!(
            "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>{KEY_ID}\
             </AccessKeyId><SecretAccessKey>{SECRET}</SecretAccessKey><SessionToken>t0ken</SessionToken><Expiration>{EXPIRY}\
             </Expiration></Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
        )
        .into_response(),
        false => (StatusCode::FORBIDDEN, request.uri().to_string()).into_response(),
    }
    };
    let roles = "/latest/meta-data/iam/security-credentials/";
    Router::new()
        .route("/sts", post(assume_role))
        .route("/container", get(async |request| keys_if(request, "authorization", "proof")))
        .route("/latest/api/token", put(async || "proof"))
        .route(roles, get(async || "reader"))
        .route(&format!("{roles}reader"), get(async |request| keys_if(request, "x-aws-ec2-metadata-token", "proof")))
        .fallback(answer)
}

#[test]
fn keys_come_from_a_profile_or_from_the_role_that_is_asked_for() {
    let ((_runtime, endpoint), home) = (serve(with_roles()), tempfile::tempdir().unwrap());
    fs::create_dir(home.path().join(".aws")).unwrap();
    let keys = format!("[work]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n");
    for (file, text) in [
        (".aws/credentials", &*keys),
        (".aws/config", "[profile sso]\nsso_session = x"),
        ("token", "proof"),
        ("forged", "not-to-be-shown"),
    ] {
        fs::write(home.path().join(file), text).unwrap();
    }
    // Every service is given, and on loopback, whichever is asked for.
    let count = |variables: &[(&str, &str)]| {
        let mut command = evenkeel(home.path(), "sql --table t=s3://bucket/nation --format csv -c");
        command.arg("select count(*) as n from t").env_clear().env("HOME", home.path()).envs([
            ("AWS_ENDPOINT_URL", &*endpoint),
            ("AWS_EC2_METADATA_SERVICE_ENDPOINT", &*endpoint),
            ("AWS_ENDPOINT_URL_STS", &format!("{endpoint}/sts")),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &format!("{endpoint}/container")),
            ("AWS_ROLE_ARN", "reader"),
        ]);
        command.envs(variables.iter().copied());
        command
    };
    let role = |name| ("EVENKEEL_S3_ROLE", name);
    for variables in [
        &[("AWS_PROFILE", "work")][..],
        &[role("instance")],
        &[role("web-identity"), ("AWS_WEB_IDENTITY_TOKEN_FILE", "token")],
        &[role("container"), ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token")],
        &[role("container"), ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "proof")],
    ] {
        assert_eq!(succeeds(&mut count(variables)), "n\n25\n");
    }
    for (variables, words) in [
        (&[("AWS_WEB_IDENTITY_TOKEN_FILE", "token")][..], "or EVENKEEL_S3_ROLE to use a role"),
        (&[("AWS_PROFILE", "play")], "no AWS profile named 'play'"),
        (&[("AWS_PROFILE", "sso")], "has sso_session, which is not supported"),
        (&[role("web-identity")], "needs AWS_WEB_IDENTITY_TOKEN_FILE"),
        (&[role("web-identity"), ("AWS_WEB_IDENTITY_TOKEN_FILE", "forged")], "cannot get credentials"),
        (&[role("any")], "must be web-identity, container or instance"),
    ] {
        let output = count(variables).output().unwrap();
        assert!(!String::from_utf8_lossy(&output.stderr).contains("not-to-be-shown"));
        assert_failed(output, 1, words);
    }
}

fn unsigned(endpoint: &str, flags: &str, sql: &str) -> Command {
    let mut command = evenkeel(Path::new("."), &format!("sql --format csv {flags} -c"));
    command.arg(sql).env_clear().envs([("AWS_ENDPOINT_URL", endpoint), ("AWS_SKIP_SIGNATURE", "true")]);
    command
}

#[test]
fn folder_markers_a_run_of_failures_and_broken_downloads_are_got_past() {
    const TEXT: &str = "v\n10\n20\n";
    async fn answer(request: Request) -> Response {
        static REQUESTS: AtomicUsize = AtomicUsize::new(0);
        if REQUESTS.fetch_add(1, Relaxed) < 8 {
            return StatusCode::SERVICE_UNAVAILABLE.into_response();
        }
        if request.uri().query().is_some() {
            let keys = [("t.csv/", 0), ("t.csv/v1.0/", 0), ("t.csv/v1.0/a.csv", TEXT.len()), ("t.csv/v2.0/", 0)].map(|(key, size)| {
                format!("<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>2024-01-01T00:00:00Z</LastModified></Contents>")
            });
            return format!("<ListBucketResult>{}</ListBucketResult>", keys.concat()).into_response();
        }
        // A question about the folder itself is never answered, and nothing waits for that.
        let Some(range) = request.headers().get("range") else { return std::future::pending().await };
        let (first, last) = range.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
        let wanted = &TEXT[first.parse().unwrap()..=last.parse().unwrap()];
        let headers = [
            ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT".to_owned()),
            ("content-range", format!("bytes {first}-{last}/{}", TEXT.len())),
            ("content-length", wanted.len().to_string()),
        ];
        let cut_off = stream::once(tokio::time::sleep(Duration::from_millis(20))).map(|()| Err("the link broke"));
        let body = stream::iter([Ok(&wanted[..wanted.len().min(3)])]).chain(cut_off);
        (StatusCode::PARTIAL_CONTENT, headers, Body::from_stream(body)).into_response()
    }
    let (_runtime, endpoint) = serve(Router::new().fallback(answer));
    assert_eq!(
        succeeds(&mut unsigned(&endpoint, "--table t=s3://bucket/t.csv", "select sum(v) as v from t")),
        "v\n30\n"
    );
}

#[test]
fn a_listing_that_fails_or_stalls_fails_its_statement() {
    /// Each bucket is listed once, when the command starts.
    async fn answer(request: Request) -> Response {
        static LISTINGS: AtomicUsize = AtomicUsize::new(0);
        match LISTINGS.fetch_add(1, Relaxed) % 2 {
            0 => "<ListBucketResult></ListBucketResult>".into_response(),
            _ if request.uri().path().contains("stalled") => std::future::pending().await,
            _ => (StatusCode::BAD_REQUEST, "<Error><Code>ExpiredToken</Code></Error>").into_response(),
        }
    }
    let (_runtime, endpoint) = serve(Router::new().fallback(answer));
    for sql in ["show tables", "select * from information_schema.tables", "select * from t"] {
        assert_failed(unsigned(&endpoint, "--data s3://expired", sql).output().unwrap(), 1, "ExpiredToken");
    }
    let mut stalled = unsigned(&endpoint, "--data s3://stalled --set statement_timeout=1s", "select * from t");
    assert_failed(stalled.output().unwrap(), 1, "statement_timeout");
}

/// Serves one file under 40 names. `hold` is awaited before each response with some of its bytes, and is given their number.
fn copies_of<F: Future<Output = ()> + Send>(
    (bytes, suffix): (Vec<u8>, &'static str),
    hold: impl Fn(usize) -> F + Clone + Send + Sync + 'static,
) -> Router {
    let bytes = Arc::new(bytes);
    Router::new().fallback(async move |request: Request| {
        let Some(range) = request.headers().get("range") else {
            let (size, time) = (bytes.len(), "<LastModified>2024-01-01T00:00:00Z</LastModified>");
            let entry = |n| format!("<Contents><Key>t/{n}.{suffix}</Key><Size>{size}</Size>{time}</Contents>");
            return format!("<ListBucketResult>{}</ListBucketResult>", String::from_iter((0..40).map(entry)))
                .into_response();
        };
        let (first, last) = range.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
        let part = bytes[first.parse().unwrap()..=last.parse().unwrap()].to_vec();
        let range = ("content-range", format!("bytes {first}-{last}/{}", bytes.len()));
        hold(part.len()).await;
        (StatusCode::PARTIAL_CONTENT, [("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT".to_owned()), range], part)
            .into_response()
    })
}

#[test]
fn footers_and_row_groups_are_requested_many_at_a_time() {
    // A request is answered when ten are waiting, or when it has waited so long that no more will come.
    let (file, together) = (fs::read(GENERATED.join("nation/0000.parquet")).unwrap(), Arc::new(Barrier::new(10)));
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let counting = counts.clone();
    let (_runtime, endpoint) = serve(copies_of((file, "parquet"), move |_| {
        let (together, counts) = (together.clone(), counting.clone());
        async move {
            let was_alone = tokio::time::timeout(Duration::from_secs(3), together.wait()).await.is_err();
            counts[usize::from(was_alone)].fetch_add(1, Relaxed);
        }
    }));
    let sum =
        succeeds(&mut unsigned(&endpoint, "--threads 1 --table t=s3://bucket/t", "select sum(n_nationkey) n from t"));
    let [in_company, alone] = counts.each_ref().map(|count| count.load(Relaxed));
    assert!(sum == "n\n12000\n" && in_company > 4 * alone, "{sum} {in_company} {alone}");
}

#[test]
fn an_arrow_file_of_many_batches_is_not_fetched_again_for_each() {
    let mut write = evenkeel(&GENERATED, "sql --set batch_rows=64 --threads 1 -c");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.arrow");
    succeeds(write.arg(format!("copy (select value from range(10000)) to '{}'", path.display())));
    let (file, fetched) = (fs::read(path).unwrap(), Arc::new(AtomicUsize::new(0)));
    let (stored, counting) = (40 * file.len(), fetched.clone());
    let (_runtime, endpoint) =
        serve(copies_of((file, "arrow"), move |bytes| std::future::ready(_ = counting.fetch_add(bytes, Relaxed))));
    let sum = succeeds(&mut unsigned(&endpoint, "--table t=s3://bucket/t", "select sum(value) n from t"));
    assert_eq!(sum, "n\n1999800000\n");
    // Once for its number of rows, and once for the rows.
    assert!(fetched.load(Relaxed) < 3 * stored, "{fetched:?} of {stored}");
}
