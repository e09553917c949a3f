//! A whole cluster in the test's own thread, with a simulated side for each of the engine's six seams.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use evenkeel_common::Result;
use evenkeel_common::env::{Clock, Entropy, Env, Executor, Job};
use evenkeel_common::plan::FileVersion;
use evenkeel_coordinator::{Coordinator, Outcome, Session};
use evenkeel_node::{Node, NodeConfig};
use evenkeel_protocol::transport::Link;
use evenkeel_protocol::transport::memory::Network;
use evenkeel_storage::io::{File, FileSystem, PathKind, Storage};
use evenkeel_storage::listing::Roots;
use futures::FutureExt;
use futures::future::BoxFuture;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tokio::sync::oneshot;

use crate::harness::texts;

const ROW_NS: u64 = 1000;
const VIRTUAL_NS_MAX: u64 = 600_000_000_000;

struct IsWoken(AtomicBool);

impl Wake for IsWoken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// Virtual time, tasks, background jobs and randomness.
struct World {
    now_ns: AtomicU64,
    timers: Mutex<BTreeMap<u64, Vec<oneshot::Sender<()>>>>,
    tasks: Mutex<Vec<(BoxFuture<'static, ()>, Arc<IsWoken>)>>,
    jobs: Arc<Mutex<VecDeque<Job>>>,
    random: Mutex<SmallRng>,
}

impl std::fmt::Debug for World {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a world at {} ns", self.now_ns())
    }
}

impl Clock for World {
    fn now_ns(&self) -> u64 {
        self.now_ns.load(Relaxed)
    }

    fn system_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.now_ns())
    }

    fn thread_cpu_ns(&self) -> u64 {
        0
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let (timer, fired) = oneshot::channel();
        self.timers.lock().unwrap().entry(self.now_ns() + duration.as_nanos() as u64).or_default().push(timer);
        fired.map(drop).boxed()
    }

    fn charge(&self, rows: usize) {
        self.now_ns.fetch_add(rows as u64 * ROW_NS, Relaxed);
    }
}

impl Executor for World {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.tasks.lock().unwrap().push((task, Arc::new(IsWoken(true.into()))));
    }

    fn run_job(&self, job: Job) {
        self.jobs.lock().unwrap().push_back(job);
    }

    fn job_queue(&self, _: &str) -> Result<Arc<dyn Fn(Job) + Send + Sync>> {
        let jobs = self.jobs.clone();
        Ok(Arc::new(move |job| jobs.lock().unwrap().push_back(job)))
    }
}

impl Entropy for World {
    fn seed(&self) -> u64 {
        self.random.lock().unwrap().random()
    }
}

impl World {
    /// Fires the timers that are due, polls the tasks that were woken, and runs the jobs. Returns whether there were any.
    fn turn(&self) -> bool {
        self.timers.lock().unwrap().retain(|due_ns, _| *due_ns > self.now_ns());
        let (mut tasks, mut has_run) = (std::mem::take(&mut *self.tasks.lock().unwrap()), false);
        tasks.retain_mut(|(task, is_woken)| {
            let is_due = is_woken.0.swap(false, Relaxed);
            has_run |= is_due;
            !is_due || task.poll_unpin(&mut Context::from_waker(&Waker::from(is_woken.clone()))).is_pending()
        });
        self.tasks.lock().unwrap().append(&mut tasks);
        let jobs = std::mem::take(&mut *self.jobs.lock().unwrap());
        jobs.into_iter().map(|job| job()).count() > 0 || has_run
    }
}

#[derive(Debug, Default)]
struct MemoryFile(Mutex<Vec<u8>>);

impl File for MemoryFile {
    fn version(&self) -> io::Result<FileVersion> {
        Ok(FileVersion::new(self.0.lock().unwrap().len() as u64, 0, None::<u64>))
    }

    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<()> {
        io::Read::read_exact(&mut &self.0.lock().unwrap()[offset as usize..], into)
    }

    /// Nothing is cached, so that every read is a background job.
    fn read_if_cached(&self, _: &Range<u64>) -> Option<Bytes> {
        None
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut contents = self.0.lock().unwrap();
        let mut cursor = io::Cursor::new(&mut *contents);
        cursor.set_position(offset);
        io::Write::write_all(&mut cursor, bytes)
    }

    fn deallocate(&self, _: Range<u64>) {}
}

/// Files in folders that are directly under the root.
#[derive(Debug)]
struct MemoryDisk(BTreeMap<PathBuf, Arc<MemoryFile>>);

impl FileSystem for MemoryDisk {
    fn kind(&self, path: &Path) -> io::Result<PathKind> {
        self.0.get(path).map_or(Ok(PathKind::Folder), |file| file.version().map(PathKind::File))
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.to_owned())
    }

    fn entries(&self, folder: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
        Ok(self.0.keys().filter(|path| path.parent() == Some(folder)).map(|path| (path.clone(), false)).collect())
    }

    fn is_newer_than(&self, _: &Path, _: SystemTime) -> bool {
        false
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(self.0.get(path).ok_or(io::ErrorKind::NotFound)?.clone())
    }

    fn create_temporary(&self, _: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::<MemoryFile>::default())
    }
}

/// Two tables of 3,000 rows in three files each. A third of the rows of both have the key 0.
fn tables() -> Storage {
    let file = |part: u64| {
        let rows = (part * 1000..(part + 1) * 1000).map(|n| format!("{},{n}\n", if n % 3 == 0 { 0 } else { n }));
        Arc::new(MemoryFile(Mutex::new(format!("k,v\n{}", String::from_iter(rows)).into())))
    };
    let files = ["a", "b"]
        .into_iter()
        .flat_map(|table| (0..3).map(move |part| (format!("/{table}/{part}.csv").into(), file(part))));
    Storage { disk: Arc::new(MemoryDisk(files.collect())), ..Storage::default() }
}

/// Runs a skewed join on three nodes of two workers.
fn join(seed: u64, settings: &'static [(&str, &str)]) -> (Vec<Vec<String>>, Outcome) {
    let (now_ns, timers, tasks, jobs) = Default::default();
    let world = Arc::new(World { now_ns, timers, tasks, jobs, random: SmallRng::seed_from_u64(seed).into() });
    let env = Env { clock: world.clone(), executor: world.clone(), entropy: world.clone() };
    let (coordinator, network, storage) = (Coordinator::new(&env), Arc::<Network>::default(), tables());
    let listener = network.bind();
    let (address, mut workers) = (listener.address().unwrap(), Vec::new());
    coordinator.cluster.listen(listener);
    for name in ["a", "b", "c"] {
        let config =
            NodeConfig { workers: 2, memory_bytes: 1 << 30, storage: storage.clone(), ..NodeConfig::default() };
        let ((node, own_workers), endpoint, node_env) =
            (Node::unthreaded(&env, config).unwrap(), network.bind(), env.clone());
        workers.extend(own_workers);
        env.spawn(async move {
            let link = Link::join(&node_env, &*endpoint, address, &node.member(name, endpoint.address().ok())).await;
            panic!("{}", node.serve(link.unwrap(), Some(&endpoint)).await);
        });
    }
    let (done, mut result) = oneshot::channel();
    env.spawn(async move {
        coordinator.cluster.wait_for_nodes(3).await;
        let tables = evenkeel_coordinator::TableSources { roots: Roots::anywhere_in(storage), ..Default::default() };
        let mut session = Session::new(coordinator, tables).unwrap();
        let layout = [("home_size", "maximum"), ("join_distribution", "partitioned"), ("batch_rows", "256")];
        layout.iter().chain(settings).for_each(|(name, value)| session.settings.set(name, value).unwrap());
        ["a", "b"].into_iter().for_each(|name| session.add_table(name, &Path::new("/").join(name)).unwrap());
        let mut answer = session.execute("select count(*), sum(a.v - b.v) from a join b using (k)").await.unwrap();
        let rows = texts(&answer.next().await.unwrap().unwrap());
        done.send((rows, answer.finish().await.unwrap())).ok();
    });
    loop {
        if let Ok(result) = result.try_recv() {
            // The tasks and jobs hold the world, and it holds them.
            drop(std::mem::take(&mut *world.tasks.lock().unwrap()));
            drop(std::mem::take(&mut *world.jobs.lock().unwrap()));
            return result;
        }
        workers.shuffle(&mut *world.random.lock().unwrap());
        if !(workers.iter_mut().fold(world.turn(), |has_run, worker| worker.step() | has_run)) {
            let next_ns = *world.timers.lock().unwrap().keys().next().unwrap();
            assert!(world.now_ns.fetch_max(next_ns, Relaxed) < VIRTUAL_NS_MAX, "seed {seed} hangs");
        }
    }
}

#[test]
fn three_nodes_join_steal_and_spill_in_one_thread_and_a_seed_decides_every_figure() {
    let run = |seed, settings| {
        let (rows, outcome) = join(seed, settings);
        assert_eq!(rows, [["1002000", "0"]], "seed {seed}");
        outcome
    };
    let [first, again, other] = [1, 1, 2].map(|seed| run(seed, &[]));
    assert!(first.nodes.iter().all(|node| node.rows_probed > 0) && first.nodes.iter().any(|node| node.steals > 0));
    assert_eq!(format!("{first:?}"), format!("{again:?}"));
    assert_ne!(format!("{first:?}"), format!("{other:?}"));
    assert!(run(3, &[("spilling", "always")]).nodes.iter().any(|node| node.spilled_bytes() > 0));
}
