//! Running SQL while things go wrong. One seed decides the cluster, the tables, the statements and their settings, the faults,
//! and the order in which everything happens.
//!
//! A run fails if an answer is wrong, an error has no fault to explain it, a node exceeds its memory, a statement has not ended
//! long after the last fault, or anything is left over afterwards. Its last statement runs after the faults, and must succeed.

mod client;
mod cluster;
mod journal;
mod queries;
mod tables;
mod writes;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use evenkeel_common::catch_panic;
use evenkeel_common::env::Executor;
use evenkeel_coordinator::{Session, TableSources, Warehouse};
use evenkeel_storage::listing::Roots;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use self::client::{Kind, Statement};
use self::cluster::Cluster;
use self::journal::Journal;
pub use self::journal::Run;
use self::tables::Table;
use super::World;

/// The engine's longest wait is a minute, and a statement takes well under a second.
const PATIENCE_NS: u64 = 150_000_000_000;
const STEPS_MAX: u64 = 20_000_000;
/// What need not be checked at every step is checked at this many.
const CHECK_STEPS: u64 = 16;

/// Runs one seed. If it `is_logged`, the result tells of every statement, fault and message.
pub fn run(seed: u64, is_logged: bool) -> Run {
    let mut random = SmallRng::seed_from_u64(seed);
    let jitter_ns = 10u64.pow(random.random_range(2..=5));
    World::with(seed, jitter_ns, |world| {
        let journal = Journal::new(world, is_logged);
        let ending = catch_panic(|| {
            let tables = (0..random.random_range(1..=3))
                .map(|number| Table::random(format!("t{number}"), &mut random))
                .collect();
            let (has_changed, clients) = Default::default();
            let warehouse = [Some("/warehouse"), Some("s3://bucket/warehouse"), None, None][random.random_range(0..4)];
            let aims_at_recovery = random.random_bool(0.4);
            Ok(Trial {
                warehouse,
                aims_at_recovery,
                cluster: Cluster::start(world, &journal, if aims_at_recovery { 3 } else { 1 }, random),
                journal: journal.clone(),
                tables,
                has_changed,
                clients,
            }
            .run())
        });
        if let Err(failure) = ending.map_err(|panic| panic.to_string()).flatten() {
            journal.fail(failure);
        }
        std::mem::take(&mut *journal.run())
    })
}

struct Trial {
    cluster: Cluster,
    journal: Arc<Journal>,
    tables: Vec<Table>,
    /// If there is one, the clients insert into a table there, and the last reads it.
    warehouse: Option<&'static str>,
    /// Whether it has several nodes, short waves, and faults that befall nodes once some work is committed.
    aims_at_recovery: bool,
    has_changed: Arc<AtomicBool>,
    /// Those that have not finished.
    clients: Arc<AtomicUsize>,
}

impl Trial {
    fn run(mut self) -> Result<(), String> {
        for table in &self.tables {
            (table.files.iter().enumerate())
                .for_each(|(at, rows)| self.cluster.files.add(table.path(at), table.encode(rows).into()));
        }
        self.wait("the nodes to join", |this| this.cluster.is_settled())?;

        let random = &mut self.cluster.random;
        let (faults, clients, may_change) = (
            random.random_range(if self.aims_at_recovery { 1..=4 } else { 0..=3 }),
            random.random_range(1..=2),
            random.random_bool(0.1),
        );
        let change_at = may_change.then(|| random.random_range(0..=faults));
        (1..=clients).for_each(|number| self.start_client(format!("client {number}"), may_change, false));
        for fault in 0..=faults {
            // Faults are spaced by events and not by time, so that they come when something is going on.
            let (random, mut wave_ends) = (&mut self.cluster.random, self.journal.wave_ends.load(Relaxed));
            let exponents = if self.aims_at_recovery { 1.3..2.6 } else { 1.3..3.8 };
            let mut left = 10f64.powf(random.random_range(exponents)) as u64 / CHECK_STEPS;
            wave_ends += if self.aims_at_recovery { random.random_range(0..10) } else { 0 };
            self.wait("the statements to end", |this| {
                left = left.saturating_sub(u64::from(this.journal.wave_ends.load(Relaxed) >= wave_ends));
                left == 0 || this.clients.load(Relaxed) == 0
            })?;
            if change_at == Some(fault) {
                self.change_file();
            }
            if fault < faults {
                self.cluster.inject(self.aims_at_recovery);
            }
        }
        self.wait("the statements to end", |this| this.clients.load(Relaxed) == 0)?;

        self.cluster.heal();
        self.wait("the cluster to recover", |this| this.cluster.is_settled())?;
        self.journal.excuses.lock().end_faults();
        self.start_client("the last client".into(), may_change, true);
        self.wait("the last statement to end", |this| this.clients.load(Relaxed) == 0)?;
        let cleaning = self.wait("what is left to go", |this| this.cluster.leftovers().is_none());
        cleaning.map_err(|failure| {
            self.cluster.leftovers().map_or(failure, |left| format!("there is something left: {left}"))
        })
    }

    /// Runs the world until `is_done`, or a check fails.
    fn wait(&self, what: &str, mut is_done: impl FnMut(&Self) -> bool) -> Result<(), String> {
        let world = &self.cluster.world;
        let deadline_ns = world.now_ns().max(self.cluster.calm_ns) + PATIENCE_NS;
        for steps in 0..STEPS_MAX {
            if steps % CHECK_STEPS == 0 {
                self.journal.run().failure.clone().map_or(Ok(()), Err)?;
                if is_done(self) {
                    return Ok(());
                }
            }
            self.cluster.check_budgets()?;
            if world.now_ns() > deadline_ns || !world.step() {
                break;
            }
        }
        if is_done(self) { Ok(()) } else { Err(format!("it hangs, waiting for {what}")) }
    }

    fn start_client(&mut self, name: String, may_change: bool, is_last: bool) {
        let count = if is_last { 1 } else { self.cluster.random.random_range(1..=2) };
        let mut statements = Vec::from_iter(
            (0..count).map(|_| Statement::random(&self.tables, may_change, is_last, &mut self.cluster.random)),
        );
        statements.iter_mut().filter(|_| self.aims_at_recovery).for_each(Statement::aim_at_recovery);
        for statement in statements.iter_mut().filter(|_| self.warehouse.is_some()) {
            statement.kind =
                if is_last || self.cluster.random.random_bool(0.2) { Kind::ReadKept } else { Kind::Insert };
        }
        let storage = self.cluster.disk.storage();
        let warehouse = self.warehouse.map(|folder| Warehouse::new(folder.into(), storage.clone()));
        let sources = TableSources { roots: Roots::anywhere_in(storage), warehouse, ..TableSources::default() };
        let mut session = Session::new(self.cluster.coordinator.clone(), sources);
        session.traced = true;
        self.tables
            .iter()
            .for_each(|table| session.add_table(&table.name, &table.location).expect("its folder is there"));
        let (env, journal, has_changed, clients) =
            (self.cluster.process.env(), self.journal.clone(), self.has_changed.clone(), self.clients.clone());
        clients.fetch_add(1, Relaxed);
        self.cluster.process.spawn(Box::pin(async move {
            for statement in statements {
                statement.run(&name, &mut session, &env, &journal, &|| has_changed.load(Relaxed)).await;
            }
            clients.fetch_sub(1, Relaxed);
        }));
    }

    fn change_file(&mut self) {
        let (table, in_place) = (&self.tables[0], self.cluster.random.random());
        self.journal.log(|| {
            format!("FAULT: {} is {}", table.path(0).display(), if in_place { "overwritten" } else { "replaced" })
        });
        self.cluster.files.write(
            table.path(0),
            table.encode(&table.changed).into(),
            1 + self.cluster.world.now_ns(),
            in_place,
        );
        self.has_changed.store(true, Relaxed);
        self.journal.excuses.lock().changed_file = true;
        self.journal.run().faults += 1;
    }
}
