//! S3 and its like. Each process takes its endpoint and keys from its own environment, so no plan or message holds them.
#![expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use evenkeel_common::Result;
use evenkeel_common::plan::FileVersion;
use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path as Key;
use object_store::{GetOptions, ObjectMeta, ObjectStore, RetryConfig, coalesce_ranges};
use tokio::runtime::{Builder, Runtime};

const SCHEME: &str = "s3://";
const SECRETS: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
/// Ranges that are closer than this are fetched as one.
const GAP_BYTES_MAX: u64 = 512 << 10;
const RETRIES_MAX: usize = 6;
const RETRY_TIME_MAX: Duration = Duration::from_secs(60);
const OBJECTS_MAX: usize = 1_000_000;

static RUNTIME: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).thread_name("s3").enable_all().build());
static BUCKETS: Mutex<BTreeMap<String, Arc<AmazonS3>>> = Mutex::new(BTreeMap::new());

/// Whether a path is in S3.
pub fn is_url(path: &Path) -> bool {
    path.to_str().is_some_and(|path| path.starts_with(SCHEME))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// A server may quote the keys in its answer.
fn redacted(cause: impl ToString) -> String {
    SECRETS
        .iter()
        .filter_map(|name| variable(name))
        .fold(cause.to_string(), |text, secret| text.replace(&secret, "***"))
}

#[expect(deprecated, reason = "the successor, aws-lc, is a long C build, and QUIC already uses ring")]
fn connect(bucket: &str) -> Result<AmazonS3, String> {
    let retry = RetryConfig { max_retries: RETRIES_MAX, retry_timeout: RETRY_TIME_MAX, ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::new().with_bucket_name(bucket).with_retry(retry);
    // Without keys the library would ask the machine's metadata service, which nobody has told us to do.
    builder = match SECRETS.map(variable) {
        [Some(id), Some(secret), token] => token
            .into_iter()
            .fold(builder.with_access_key_id(id).with_secret_access_key(secret), AmazonS3Builder::with_token),
        _ if variable("AWS_SKIP_SIGNATURE").as_deref() == Some("true") => builder.with_skip_signature(true),
        _ => {
            return Err(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_SKIP_SIGNATURE=true for a public bucket"
                    .into(),
            );
        }
    };
    if let Some(endpoint) = variable("AWS_ENDPOINT_URL").or_else(|| variable("AWS_ENDPOINT")) {
        builder = builder.with_allow_http(endpoint.starts_with("http://")).with_endpoint(endpoint);
    }
    builder = variable("AWS_REGION")
        .or_else(|| variable("AWS_DEFAULT_REGION"))
        .into_iter()
        .fold(builder, AmazonS3Builder::with_region);
    rustls::crypto::ring::default_provider().install_default().ok();
    builder.build().map_err(redacted)
}

/// Waits for `work`, which is given the bucket, the URL of its top, and the key.
fn with_bucket<T: Send + 'static, F: Future<Output = object_store::Result<T>> + Send + 'static>(
    url: &Path,
    work: impl FnOnce(Arc<AmazonS3>, String, Key) -> F,
) -> Result<T, String> {
    let url = url.to_string_lossy();
    let (name, key) = url[SCHEME.len()..].split_once('/').unwrap_or((&url[SCHEME.len()..], ""));
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)) {
        return Err("that is not the name of a bucket".into());
    }
    let mut buckets = BUCKETS.lock().unwrap_or_else(PoisonError::into_inner);
    let bucket = match buckets.get(name) {
        Some(bucket) => bucket.clone(),
        None => buckets.entry(name.to_owned()).or_insert(Arc::new(connect(name)?)).clone(),
    };
    drop(buckets);
    let (work, (done, result)) = (
        work(bucket, format!("{SCHEME}{name}/"), Key::parse(key).map_err(redacted)?),
        std::sync::mpsc::sync_channel(1),
    );
    RUNTIME.as_ref().map_err(redacted)?.spawn(async move { done.send(work.await).ok() });
    result.recv().map_err(redacted)?.map_err(redacted)
}

/// A listing gives times to the millisecond, and a header to the second.
fn version_of(object: &ObjectMeta) -> FileVersion {
    let etag = object.e_tag.as_ref().map(|etag| etag.trim_start_matches("W/").trim_matches('"'));
    FileVersion::new(object.size, object.last_modified.timestamp(), etag)
}

#[derive(Debug)]
pub struct S3;

impl super::ObjectStore for S3 {
    fn read(&self, url: &Path, version: FileVersion, ranges: &[Range<u64>]) -> io::Result<Option<Vec<Bytes>>> {
        let ranges = ranges.to_vec();
        with_bucket(url, |bucket, _, key| async move {
            let fetch = async |range: Range<u64>| {
                let options = GetOptions { range: Some(range.clone().into()), ..GetOptions::default() };
                let got = bucket.get_opts(&key, options).await?;
                let (is_same, bytes) = (version_of(&got.meta).matches(version), got.bytes().await?);
                let changed =
                    || object_store::Error::Precondition { path: key.to_string(), source: "it has changed".into() };
                if is_same && bytes.len() as u64 == range.end - range.start { Ok(bytes) } else { Err(changed()) }
            };
            match coalesce_ranges(&ranges, &fetch, GAP_BYTES_MAX).await {
                Err(object_store::Error::Precondition { .. }) => Ok(None),
                other => other.map(Some),
            }
        })
        .map_err(io::Error::other)
    }

    fn objects(&self, url: &Path) -> io::Result<Vec<(PathBuf, FileVersion)>> {
        let listed = with_bucket(url, |bucket, top, key| async move {
            let mut objects: Vec<ObjectMeta> =
                futures::StreamExt::take(bucket.list(Some(&key)), OBJECTS_MAX + 1).try_collect().await?;
            if objects.is_empty() {
                objects.push(bucket.get_opts(&key, GetOptions { head: true, ..GetOptions::default() }).await?.meta);
            }
            Ok(Vec::from_iter(
                objects.iter().map(|object| (format!("{top}{}", object.location).into(), version_of(object))),
            ))
        });
        let bounded = |listed: Vec<_>| {
            (listed.len() <= OBJECTS_MAX).then_some(listed).ok_or(format!("it has over {OBJECTS_MAX} objects"))
        };
        listed.and_then(bounded).map_err(io::Error::other)
    }

    fn entries(&self, url: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
        let listed = with_bucket(url, |bucket, top, key| async move {
            let listed = bucket.list_with_delimiter(Some(&key)).await?;
            let folders = listed.common_prefixes.into_iter().map(|key| (key, true));
            let all = folders.chain(listed.objects.into_iter().map(|object| (object.location, false)));
            Ok(all.map(|(key, is_folder)| (format!("{top}{key}").into(), is_folder)).collect())
        });
        listed.map_err(io::Error::other)
    }
}
