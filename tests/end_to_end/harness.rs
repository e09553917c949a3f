//! Clusters and commands for the tests.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arrow::array::{Array, RecordBatch};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use evenkeel_bench::generators::skew::{self, Skew};
use evenkeel_bench::generators::{Destination, tpch};
use evenkeel_common::Result;
use evenkeel_common::env::Env;
use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_coordinator::{Coordinator, Session, TableSources};
use evenkeel_node::{Node, NodeConfig};
use evenkeel_protocol::transport::quic::{Credentials, QuicEndpoint};
use evenkeel_protocol::transport::{Endpoint, Endpoints, Link, NetworkThread};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use tokio::runtime::{Builder, Runtime};

/// Anything that takes longer has hung.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A cluster in this process. Several nodes talk real QUIC on loopback.
pub struct TestCluster {
    coordinator: Arc<Coordinator>,
    runtime: Runtime,
    settings: Vec<(String, String)>,
}

/// A session whose statements can be waited for.
pub struct Client<'a> {
    pub session: Session,
    runtime: &'a Runtime,
    /// The nodes' figures for each statement so far.
    pub reports: Vec<NodeReport>,
    pub traces: Vec<QueryTrace>,
}

impl TestCluster {
    /// `settings` are pairs such as `sharing=off`, with spaces between them.
    pub fn start(nodes: usize, threads: usize, settings: &str) -> Self {
        Self::with_memory(nodes, threads, 1 << 30, settings)
    }

    /// The tests' tables are small, so unless they say otherwise, operators get every node all the same.
    pub fn with_memory(nodes: usize, threads: usize, memory_bytes: u64, settings: &str) -> Self {
        let runtime =
            Builder::new_multi_thread().worker_threads(1).thread_stack_size(32 << 20).enable_all().build().unwrap();
        let env = Env::real(runtime.handle().clone());
        let (coordinator, credentials) = (Coordinator::new(&env), Credentials::generate(&[]).unwrap());
        let bind = || QuicEndpoint::bind(([127, 0, 0, 1], 0).into(), &credentials).unwrap() as Arc<dyn Endpoint>;
        runtime.block_on(async {
            let (cluster, listener) = (&coordinator.cluster, bind());
            cluster.listen(listener.clone());
            for number in 1..=nodes {
                let config = NodeConfig { workers: threads, memory_bytes, ..NodeConfig::default() };
                let (node, thread) =
                    (Node::start(&env, config).unwrap(), || NetworkThread { env: env.clone(), endpoint: bind() });
                // The nodes differ in their numbers of endpoints for rows.
                let rows = || (1..number.min(3)).map(|_| thread()).collect();
                let endpoints = (nodes > 1).then(|| Endpoints { control: thread(), rows: rows() });
                let addresses = endpoints.as_ref().map(|endpoints| endpoints.addresses().unwrap());
                let member = node.member(&format!("node-{number}"), &addresses.unwrap_or_default());
                let link = if let Some(Endpoints { control, .. }) = &endpoints {
                    Link::join(&env, &*control.endpoint, listener.address().unwrap(), &member).await.unwrap()
                } else {
                    let (near, far) = Link::pair();
                    cluster.attach(member, near);
                    far
                };
                tokio::spawn(async move { node.serve(link, endpoints.as_ref()).await });
            }
            cluster.wait_for_nodes(nodes).await;
        });
        let pairs = ["home_size=maximum"]
            .into_iter()
            .chain(settings.split_whitespace())
            .map(|pair| pair.split_once('=').unwrap());
        Self { coordinator, runtime, settings: pairs.map(|(name, value)| (name.into(), value.into())).collect() }
    }

    pub fn client(&self, data: &Path) -> Client<'_> {
        let mut session =
            Session::new(self.coordinator.clone(), TableSources::local(Some(data), Default::default()).unwrap());
        self.settings.iter().for_each(|(name, value)| session.settings.set(name, value).unwrap());
        Client { session, runtime: &self.runtime, reports: Vec::new(), traces: Vec::new() }
    }
}

impl Client<'_> {
    /// A statement's rows as text.
    pub fn try_rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        self.try_rows_with(sql, || {})
    }

    /// The same, with a call after each batch.
    pub fn try_rows_with(&mut self, sql: &str, mut after_batch: impl FnMut()) -> Result<Vec<Vec<String>>> {
        let run = async {
            let (mut answer, mut rows) = (self.session.execute(sql).await?, Vec::new());
            while let Some(batch) = answer.next().await? {
                rows.extend(texts(&batch));
                after_batch();
            }
            let outcome = answer.finish().await?;
            self.reports.extend(outcome.nodes);
            self.traces.extend(outcome.trace);
            Ok(rows)
        };
        self.runtime
            .block_on(async { tokio::time::timeout(PATIENCE, run).await })
            .unwrap_or_else(|_| panic!("hung: {sql}"))
    }

    pub fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        self.try_rows(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// A statement's rows as lines.
    pub fn text(&mut self, sql: &str) -> String {
        self.rows(sql).iter().map(|row| row.join(" ")).collect::<Vec<_>>().join("\n")
    }

    /// The sum of a figure over all statements and nodes since the last call.
    pub fn take_total(&mut self, figure: impl Fn(&NodeReport) -> u64) -> u64 {
        std::mem::take(&mut self.reports).iter().map(figure).sum()
    }
}

pub fn texts(batch: &RecordBatch) -> Vec<Vec<String>> {
    let options = FormatOptions::new().with_null("NULL");
    let cell = |column: &dyn Array, row| ArrayFormatter::try_new(column, &options).unwrap().value(row).to_string();
    (0..batch.num_rows()).map(|row| batch.columns().iter().map(|column| cell(column, row)).collect()).collect()
}

pub fn write_parquet(path: &Path, batch: &RecordBatch, row_group_rows: usize) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(row_group_rows)).build();
    let mut writer =
        ArrowWriter::try_new(std::fs::File::create(path).unwrap(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.close().unwrap();
}

pub fn corpus_data() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data")
}

pub const TPCH_SCALE: f64 = 0.01;

/// Small TPC-H and skewed tables, made once for all tests.
pub static GENERATED: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("generated");
    std::fs::remove_dir_all(&folder).ok();
    let to = Destination::new(&folder);
    tpch::generate(TPCH_SCALE, &to).unwrap();
    skew::generate(Skew { rows: 160_000, product_skew: 0.95, ..Skew::default() }, &to).unwrap();
    folder
});

/// The command, with `arguments` that are separated by spaces, run in `folder`.
pub fn evenkeel(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_evenkeel"));
    command.current_dir(folder).args(arguments.split_whitespace());
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    #[cfg(unix)]
    limit_lifetime(&mut command);
    command
}

/// An alarm outlives `exec` and ends the process. So a command that goes on for ever fails its test, and does not stall the others.
#[cfg(unix)]
fn limit_lifetime(command: &mut Command) {
    let set_alarm = || {
        // SAFETY: `alarm` takes no pointers.
        unsafe { libc::alarm(3 * PATIENCE.as_secs() as u32) };
        Ok(())
    };
    // SAFETY: `alarm` may be called between `fork` and `exec`.
    unsafe { std::os::unix::process::CommandExt::pre_exec(command, set_alarm) };
}

pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8_lossy(&stdout).into_owned()
}

/// Checks that a command ended with `code` and one message that holds `words`.
pub fn assert_failed(output: Output, code: i32, words: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{message}");
    assert!(message.contains(words), "no '{words}' in: {message}");
    assert_eq!(message.lines().filter(|line| line.starts_with("error:")).count(), 1, "{message}");
}

pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
