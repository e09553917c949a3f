//! The public API. It is a promise: add to it, and change nothing.

use std::fmt;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::catch_panic;
use futures::Stream;
use tokio::sync::{mpsc, oneshot};

use crate::engine::{Engine, EngineFlags};
use crate::output::Rows;

/// Why something failed. Its text is for the person who asked for it.
#[derive(Clone, Debug)]
pub struct Error(evenkeel_common::Error);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

fn gone() -> Error {
    Error(evenkeel_common::Error::internal("the connection's thread has ended"))
}

/// The size of a cluster inside this process. By default it is one node, with all the cores and 80% of the memory.
#[derive(Clone, Debug, Default)]
pub struct Local {
    nodes: Option<usize>,
    threads: Option<usize>,
    memory_bytes: Option<u64>,
    data: Option<PathBuf>,
    warehouse: Option<PathBuf>,
}

impl Local {
    /// Several nodes, which talk QUIC on loopback and divide the machine among them.
    pub fn nodes(self, count: usize) -> Self {
        Self { nodes: Some(count), ..self }
    }

    /// The workers of each node.
    pub fn threads(self, count: usize) -> Self {
        Self { threads: Some(count), ..self }
    }

    /// The memory of each node.
    pub fn memory_bytes(self, bytes: u64) -> Self {
        Self { memory_bytes: Some(bytes), ..self }
    }

    /// Makes each file or folder in `folder` a table, named by its stem.
    pub fn data(self, folder: impl AsRef<Path>) -> Self {
        Self { data: Some(folder.as_ref().to_owned()), ..self }
    }

    /// Keeps the tables and views that statements make in `folder`, where later connections find them.
    pub fn warehouse(self, folder: impl AsRef<Path>) -> Self {
        Self { warehouse: Some(folder.as_ref().to_owned()), ..self }
    }
}

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// A session, with its own tables, views and settings. Dropping it ends a local cluster.
#[derive(Debug)]
pub struct Connection {
    jobs: mpsc::Sender<Job>,
    /// Dropping this cancels the last statement, even if its batches are still held unread.
    last_statement: Option<oneshot::Sender<()>>,
}

impl Connection {
    /// Starts a cluster inside this process.
    pub async fn open(Local { nodes, threads, memory_bytes, data, warehouse }: Local) -> Result<Self, Error> {
        if !(1..=256).contains(&nodes.unwrap_or(1))
            || !(1..=1024).contains(&threads.unwrap_or(1))
            || memory_bytes == Some(0)
        {
            return Err(Error(evenkeel_common::Error::invalid(
                "it takes 1 to 256 nodes, 1 to 1024 threads, and some memory",
            )));
        }
        let flags =
            EngineFlags { threads, memory: memory_bytes, warehouse, is_embedded: true, ..EngineFlags::default() };
        Self::start(move || Engine::open(&flags, nodes, data.as_deref(), &[])).await
    }

    /// Connects to a standing cluster, at `grpc://HOST:PORT` or `grpc+tls://HOST:PORT`. The folder `keys` has its token,
    /// unless `EVENKEEL_TOKEN` does, and for TLS its authority.
    pub async fn connect(url: &str, keys: impl AsRef<Path>) -> Result<Self, Error> {
        let flags =
            EngineFlags { connect: Some(url.to_owned()), keys: keys.as_ref().to_owned(), ..EngineFlags::default() };
        Self::start(move || Engine::open(&flags, None, None, &[])).await
    }

    async fn start(open: impl FnOnce() -> evenkeel_common::Result<Engine> + Send + 'static) -> Result<Self, Error> {
        let ((jobs, mut queue), (opened, outcome)) = (mpsc::channel::<Job>(1), oneshot::channel());
        let serve = move || match catch_panic(open) {
            Ok(mut engine) => {
                opened.send(Ok(())).ok();
                std::iter::from_fn(|| queue.blocking_recv()).for_each(|job| job(&mut engine));
            }
            Err(error) => _ = opened.send(Err(Error(error))),
        };
        let thread = std::thread::Builder::new()
            .name("evenkeel".into())
            .stack_size(evenkeel_common::env::STACK_BYTES)
            .spawn(serve);
        thread.map_err(|cause| Error(evenkeel_common::Error::cluster(format!("cannot start a thread: {cause}"))))?;
        outcome.await.map_err(|_| gone())?.map(|()| Self { jobs, last_statement: None })
    }

    /// Makes a table of a file, a folder, a pattern such as `logs/*.csv`, or any of those under `s3://`. On a standing
    /// cluster, the path is the cluster's, and its suffix must tell the format, or else that is Parquet.
    pub async fn register(&mut self, name: &str, path: impl AsRef<Path>) -> Result<(), Error> {
        let (name, path, (done, outcome)) = (name.to_owned(), path.as_ref().to_owned(), oneshot::channel());
        let job = move |engine: &mut Engine| _ = done.send(catch_panic(|| engine.add_table(&name, &path)));
        self.last_statement = None;
        self.jobs.send(Box::new(job)).await.map_err(|_| gone())?;
        outcome.await.map_err(|_| gone())?.map_err(Error)
    }

    /// Starts one statement. The nodes wait for its rows to be taken, and dropping them cancels it. So does the next call.
    pub async fn sql(&mut self, sql: &str) -> Result<Batches<'_>, Error> {
        let (sql, (started, schema), (sender, mut batches)) = (sql.to_owned(), oneshot::channel(), mpsc::channel(1));
        let (statement, superseded) = oneshot::channel();
        self.last_statement = Some(statement);
        let job = move |engine: &mut Engine| {
            let (runtime, mut started) = (engine.runtime(), Some(started));
            let pump = async {
                let mut reply = engine.execute(&sql).await?;
                started.take().map(|started| started.send(reply.schema()));
                while let Some(batch) = reply.next().await? {
                    sender.send(Ok(batch)).await.ok();
                }
                Ok(())
            };
            let mut abandoned = pin!(async {
                tokio::select! { () = sender.closed() => {}, _ = superseded => {} }
            });
            let while_wanted = async {
                tokio::select! { biased; () = &mut abandoned => Ok(()), ending = pump => ending }
            };
            let ending = catch_panic(|| runtime.block_on(while_wanted));
            drop(started);
            if let Err(error) = ending {
                runtime.block_on(async {
                    tokio::select! { () = abandoned => {}, _ = sender.send(Err(Error(error))) => {} }
                });
            }
        };
        self.jobs.send(Box::new(job)).await.map_err(|_| gone())?;
        match schema.await {
            Ok(schema) => Ok(Batches { schema, batches, _connection: PhantomData }),
            Err(_) => Err(batches.recv().await.and_then(Result::err).unwrap_or_else(gone)),
        }
    }
}

/// A statement's result, as a stream of batches. It is whole only if the stream ends without an error.
#[derive(Debug)]
pub struct Batches<'a> {
    schema: SchemaRef,
    batches: mpsc::Receiver<Result<RecordBatch, Error>>,
    _connection: PhantomData<&'a mut Connection>,
}

impl Batches<'_> {
    /// Its columns. There are none for a statement such as SET.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

impl Stream for Batches<'_> {
    type Item = Result<RecordBatch, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.batches.poll_recv(cx)
    }
}
