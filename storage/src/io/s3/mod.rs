//! S3 and its like. Each process takes its endpoint and keys from its own environment, so no plan or message holds them.
#![expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]

mod credentials;
pub mod http;
mod profile;
mod upload;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use evenkeel_common::limits::{self, OnDrop};
use evenkeel_common::plan::FileVersion;
use futures::TryStreamExt;
use futures::future::{Either, maybe_done, select};
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredentialProvider};
use object_store::path::Path as Key;
use object_store::{BackoffConfig, ClientOptions, GetOptions, ObjectMeta, ObjectStore, RetryConfig, coalesce_ranges};
use tokio::runtime::{Builder, Runtime};

use self::profile::Profile;

pub(super) const SCHEME: &str = "s3://";
/// Ranges that are closer than this are fetched as one.
const GAP_BYTES_MAX: u64 = 512 << 10;
const RETRY_TIME_MAX: Duration = Duration::from_secs(60);
const BACKOFF_MAX: Duration = Duration::from_secs(4);
/// A response may take any time, as long as it does not fall silent for this long.
const SILENCE_MAX: Duration = Duration::from_secs(20);
/// How often a thread that waits for a response looks whether its statement has been cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(100);
const OBJECTS_MAX: usize = 1_000_000;

/// One thread receives and decrypts about as much as this many workers decode.
const CORES_PER_THREAD: usize = 4;

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(0, |cores| cores.get() / CORES_PER_THREAD);
    Builder::new_multi_thread().worker_threads(threads.max(2)).thread_name("s3").enable_all().build()
});
static BUCKETS: Mutex<BTreeMap<String, Bucket>> = Mutex::new(BTreeMap::new());

#[derive(Clone)]
struct Bucket {
    client: Arc<AmazonS3>,
    /// None if requests are not signed.
    credentials: Option<AwsCredentialProvider>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

#[expect(deprecated, reason = "the successor, aws-lc, is a long C build, and QUIC already uses ring")]
fn install_cryptography() {
    rustls::crypto::ring::default_provider().install_default().ok();
}

impl Bucket {
    fn connect(name: &str) -> Result<Self, String> {
        install_cryptography();
        let profile = Profile::load();
        let setting = |variables: &[&str], key| {
            variables.iter().find_map(|name| variable(name)).or_else(|| profile.as_ref().ok()?.get(key))
        };
        let region = setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region").unwrap_or("us-east-1".into());
        let endpoint = setting(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"], "endpoint_url");
        let credentials = credentials::find(&profile, &region)?;

        let is_plain = endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
        let options =
            ClientOptions::new().with_timeout_disabled().with_read_timeout(SILENCE_MAX).with_allow_http(is_plain);
        let backoff = BackoffConfig { max_backoff: BACKOFF_MAX, ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: usize::MAX, retry_timeout: RETRY_TIME_MAX };
        let builder = AmazonS3Builder::new().with_bucket_name(name).with_region(region).with_client_options(options);
        let builder = endpoint.into_iter().fold(builder.with_retry(retry), AmazonS3Builder::with_endpoint);
        let builder = match &credentials {
            Some(credentials) => builder.with_credentials(credentials.clone()),
            None => builder.with_skip_signature(true),
        };
        Ok(Self { client: Arc::new(builder.build().map_err(|cause| cause.to_string())?), credentials })
    }

    /// The result of `request`. A server may quote the keys in an error, so they are taken out of it.
    async fn redacting<T>(self, request: impl Future<Output = object_store::Result<T>>) -> Result<T, String> {
        let mut secrets = Vec::new();
        if let Some(provider) = self.credentials {
            let keys = provider.get_credential().await;
            let keys =
                keys.map_err(|cause| format!("cannot get credentials: {}", redacted(cause, credentials::proofs())))?;
            secrets.extend([keys.key_id.clone(), keys.secret_key.clone()].into_iter().chain(keys.token.clone()));
        }
        request.await.map_err(|cause| redacted(cause, secrets))
    }
}

fn redacted(cause: object_store::Error, secrets: Vec<String>) -> String {
    let secrets = secrets.iter().map(|secret| secret.trim()).filter(|secret| !secret.is_empty());
    secrets.fold(cause.to_string(), |text, secret| text.replace(secret, "***"))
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
    let buckets = || BUCKETS.lock().unwrap_or_else(PoisonError::into_inner);
    let bucket = match buckets().entry(name.to_owned()) {
        Entry::Occupied(known) => known.get().clone(),
        Entry::Vacant(place) => place.insert(Bucket::connect(name)?).clone(),
    };
    let request =
        work(bucket.client.clone(), format!("{SCHEME}{name}/"), Key::parse(key).map_err(|it| it.to_string())?);
    // After a failure the profile is read again, since its keys may have been renewed.
    wait_for(bucket.redacting(request)).inspect_err(|_| drop(buckets().remove(name)))
}

/// Runs a request on the store's threads. It is abandoned if the statement is cancelled.
fn wait_for<T: Send + 'static>(request: impl Future<Output = Result<T, String>> + Send + 'static) -> Result<T, String> {
    let (done, result) = sync_channel(1);
    let task = RUNTIME.as_ref().map_err(ToString::to_string)?.spawn(async move { done.send(request.await).ok() });
    let _abort = OnDrop(|| task.abort());
    loop {
        match result.recv_timeout(CANCEL_POLL) {
            Err(RecvTimeoutError::Timeout) => limits::check().map_err(|cause| cause.to_string())?,
            ended => return ended.map_err(|cause| cause.to_string())?,
        }
    }
}

/// A range of one version of an object. A download that breaks off goes on from there, for as long as it advances.
async fn download(
    bucket: &AmazonS3,
    key: &Key,
    version: FileVersion,
    range: Range<u64>,
) -> object_store::Result<Bytes> {
    let changed = || object_store::Error::Precondition { path: key.to_string(), source: "it has changed".into() };
    let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
    loop {
        let (before, rest) = (bytes.len(), range.start + bytes.len() as u64..range.end);
        let response = bucket.get_opts(key, GetOptions { range: Some(rest.into()), ..GetOptions::default() }).await?;
        if !version_of(&response.meta).matches(version) {
            return Err(changed());
        }
        let ending = response.into_stream().try_for_each(|piece| {
            bytes.extend_from_slice(&piece);
            std::future::ready(Ok(()))
        });
        match ending.await {
            _ if bytes.len() as u64 == range.end - range.start => return Ok(bytes.into()),
            Ok(()) => return Err(changed()),
            Err(cause) if bytes.len() == before => return Err(cause),
            Err(_) => {}
        }
    }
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
            match coalesce_ranges(&ranges, |range| download(&bucket, &key, version, range), GAP_BYTES_MAX).await {
                Err(object_store::Error::Precondition { .. }) => Ok(None),
                other => other.map(Some),
            }
        })
        .map_err(io::Error::other)
    }

    fn on_threads(&self, threads: usize, work: &(dyn Fn() + Sync)) {
        let limits = limits::inherited();
        std::thread::scope(|scope| {
            for _ in 1..threads {
                std::thread::Builder::new().name("s3".into()).spawn_scoped(scope, || limits.apply(work)).ok();
            }
            work();
        });
    }

    fn objects(&self, url: &Path) -> io::Result<Vec<(PathBuf, FileVersion)>> {
        let listed = with_bucket(url, |bucket, top, key| async move {
            let under = futures::StreamExt::take(bucket.list(Some(&key)), OBJECTS_MAX + 1).try_collect::<Vec<_>>();
            let mut itself =
                pin!(maybe_done(bucket.get_opts(&key, GetOptions { head: true, ..GetOptions::default() })));
            // A name with a suffix is most likely a file's, so that is asked meanwhile.
            let mut objects = match key.extension() {
                Some(_) => match select(pin!(under), itself.as_mut()).await {
                    Either::Left((listed, _)) => listed?,
                    Either::Right(((), under)) => under.await?,
                },
                None => under.await?,
            };
            if objects.is_empty() {
                itself.as_mut().await;
                match itself.take_output().expect("it has been awaited") {
                    Err(object_store::Error::NotFound { .. }) => {}
                    found => objects.push(found?.meta),
                }
            }
            Ok(Vec::from_iter(
                objects.iter().map(|object| (format!("{top}{}", object.location).into(), version_of(object))),
            ))
        });
        match listed.map_err(io::Error::other)? {
            listed if listed.is_empty() => Err(io::Error::new(io::ErrorKind::NotFound, "no object was found there")),
            listed if listed.len() > OBJECTS_MAX => Err(io::Error::other(format!("it has over {OBJECTS_MAX} objects"))),
            listed => Ok(listed),
        }
    }

    fn entries(&self, url: &Path) -> io::Result<Vec<super::Entry>> {
        let listed = with_bucket(url, |bucket, top, key| async move {
            let listed = bucket.list_with_delimiter(Some(&key)).await?;
            // Consoles mark a folder with an empty object of its name.
            let is_marker = |object: &ObjectMeta| {
                object.size == 0 && (object.location == key || listed.common_prefixes.contains(&object.location))
            };
            let files = listed
                .objects
                .iter()
                .filter(|object| !is_marker(object))
                .map(|it| (&it.location, Some(version_of(it))));
            let all = listed.common_prefixes.iter().map(|key| (key, None)).chain(files);
            Ok(all.map(|(key, version)| (format!("{top}{key}").into(), version)).collect())
        });
        listed.map_err(io::Error::other)
    }
}
