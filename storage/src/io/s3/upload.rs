//! Writing to S3. A small file takes one request, and a large one goes in parts.

use std::io;
use std::path::{Path, PathBuf};

use bytes::{Bytes, BytesMut};
use evenkeel_common::limits::Limits;
use object_store::multipart::{MultipartStore, PartId};
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use super::{S3, with_bucket};
use crate::io::{NewFile, Writable};

/// Some stores want all parts but the last to be of one size.
const PART_BYTES: usize = 16 << 20;

struct Upload {
    url: PathBuf,
    unsent: BytesMut,
    /// Present from the first part until the last.
    id: Option<String>,
    parts: Vec<PartId>,
}

impl Upload {
    fn send_part(&mut self, bytes: Bytes) -> io::Result<()> {
        let begin = || with_bucket(&self.url, |bucket, _, key| async move { bucket.create_multipart(&key).await });
        let (id, number) = (self.id.clone().map_or_else(begin, Ok).map_err(io::Error::other)?, self.parts.len());
        self.id = Some(id.clone());
        let part =
            with_bucket(
                &self.url,
                |bucket, _, key| async move { bucket.put_part(&key, &id, number, bytes.into()).await },
            );
        part.map(|part| self.parts.push(part)).map_err(io::Error::other)
    }
}

impl NewFile for Upload {
    fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        self.unsent.extend_from_slice(&bytes);
        while self.unsent.len() > PART_BYTES {
            let part = self.unsent.split_to(PART_BYTES).freeze();
            self.send_part(part)?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let rest = self.unsent.split().freeze();
        let Some(id) = self.id.clone() else {
            let put = with_bucket(&self.url, |bucket, _, key| async move { bucket.put(&key, rest.into()).await });
            return put.map(drop).map_err(io::Error::other);
        };
        self.send_part(rest)?;
        let parts = std::mem::take(&mut self.parts);
        let completed =
            with_bucket(&self.url, |bucket, _, key| async move { bucket.complete_multipart(&key, &id, parts).await });
        completed.map(|_| self.id = None).map_err(io::Error::other)
    }
}

impl Drop for Upload {
    /// A worker may be the one that drops it, so the request has a thread of its own.
    fn drop(&mut self) {
        let (Some(id), url) = (self.id.take(), self.url.clone()) else { return };
        let abort = move || with_bucket(&url, |bucket, _, key| async move { bucket.abort_multipart(&key, &id).await });
        std::thread::Builder::new().name("s3".into()).spawn(|| Limits::for_job().apply(abort)).ok();
    }
}

impl Writable for S3 {
    fn create(&self, url: &Path) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(Upload { url: url.to_owned(), unsent: BytesMut::new(), id: None, parts: Vec::new() }))
    }

    fn create_once(&self, url: &Path, bytes: Bytes) -> io::Result<bool> {
        let put = with_bucket(url, |bucket, _, key| async move {
            match bucket.put_opts(&key, bytes.into(), PutMode::Create.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                other => other.map(|_| true),
            }
        });
        put.map_err(io::Error::other)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let to = with_bucket(to, |_, _, key| async { Ok(key) }).map_err(io::Error::other)?;
        with_bucket(from, |bucket, _, key| async move { bucket.rename(&key, &to).await }).map_err(io::Error::other)
    }

    fn remove(&self, url: &Path) -> io::Result<()> {
        let removed = with_bucket(url, |bucket, _, key| async move {
            match bucket.delete(&key).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                other => other,
            }
        });
        removed.map_err(io::Error::other)
    }
}
