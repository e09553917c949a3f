//! Running plans on the cluster.
//!
//! [`Attempts`] plans a query and has the [`Coordinator`] start it. A supervisor task then handles the nodes' messages
//! until the query ends, and passes its rows to the client's [`Running`].

mod attempts;
mod retry;
mod running;
mod supervisor;
mod tables;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_common::plan::Plan;
use evenkeel_common::policy::homes::{HomeAssigner, NodeLoad, UTILIZATION_STEP};
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, OpId, QueryId, Result};
use evenkeel_protocol::codec;
use evenkeel_protocol::messages::{Load, PlanPayload, Start};
use parking_lot::Mutex;
use tokio::sync::mpsc::unbounded_channel;

pub use self::attempts::{Attempts, History};
pub use self::running::{Failure, Output, Progress, Reports, Running};
use self::supervisor::Supervisor;
use crate::admission::{Admission, Ticket};
use crate::cluster::{Cluster, ClusterNode, Members};
use crate::recovery::{Epoch, Pipeline};

/// What all sessions share: the cluster, and the state that decides when and where their queries run.
#[derive(Debug)]
pub struct Coordinator {
    /// Its nodes.
    pub cluster: Arc<Cluster>,
    admission: Arc<Admission>,
    assigner: Mutex<HomeAssigner>,
    /// How many operators of the latest query have ended, and how many it has.
    progress: Mutex<(Arc<AtomicUsize>, usize)>,
}

/// A query that is about to start.
struct Launch {
    plan: Arc<Plan>,
    members: Members,
    /// The cluster's other nodes.
    unused_nodes: Members,
    traced: bool,
    ticket: Ticket,
    /// The query and the choose node that it goes on from.
    earlier: Option<(QueryId, OpId)>,
    epoch: Epoch,
    /// How long a node may take to answer, if an earlier run of its statement has met a fault.
    patience: Option<Duration>,
    /// Whether it moves when a node joins, if that pays.
    may_grow: bool,
}

impl Coordinator {
    /// A coordinator that has no nodes yet.
    pub fn new(env: &Env) -> Arc<Self> {
        let assigner = Mutex::new(HomeAssigner::new(env.entropy.seed()));
        Arc::new(Self { cluster: Cluster::new(env), admission: Arc::default(), assigner, progress: Mutex::default() })
    }

    /// How many operators of the query that was started last have ended, and how many it has.
    pub fn progress(&self) -> (usize, usize) {
        let (ended, operators) = &*self.progress.lock();
        (ended.load(Relaxed), *operators)
    }

    /// How busy each node is, in the order of their names.
    pub fn loads(&self) -> Vec<NodeLoad> {
        let load_of = |node: &Arc<ClusterNode>| {
            let Load { busy, disk_busy, memory_bytes, .. } = *node.load.lock();
            NodeLoad { cpu: busy, disk: disk_busy, free_bytes: node.member.memory_bytes.saturating_sub(memory_bytes) }
        };
        self.cluster.members().iter().map(load_of).collect()
    }

    /// Whether no query is running, waiting or promised memory, here or by any node's last report.
    pub fn is_idle(&self) -> bool {
        !self.cluster.has_queries() && self.admission.is_empty()
    }

    /// Starts a plan that the planner has not made, on the members at the positions `nodes`.
    pub(crate) fn start_plan(&self, plan: Plan, nodes: &[usize], settings: &Settings, traced: bool) -> Result<Running> {
        let (all, ticket) = (self.cluster.members(), self.admission.apply(Vec::new(), None)?);
        let (plan, members) = (Arc::new(plan), nodes.iter().map(|at| all[*at].clone()).collect());
        let epoch = Epoch::first(None, &plan, &members);
        let (unused_nodes, earlier, patience, may_grow) = Default::default();
        let launch = Launch { plan, members, unused_nodes, traced, ticket, earlier, epoch, patience, may_grow };
        self.start(launch, settings, std::future::pending())
    }

    pub(crate) fn env(&self) -> &Env {
        &self.cluster.env
    }

    /// Starts a query, which fails if `timeout` comes before its end.
    fn start(
        &self,
        launch: Launch,
        settings: &Settings,
        timeout: impl Future<Output = Error> + Send + 'static,
    ) -> Result<Running> {
        let Launch { plan, members, traced, earlier, epoch, .. } = &launch;
        self.assigner.lock().note_start(members.len());
        for mut load in members.iter().map(|node| node.load.lock()) {
            // Otherwise every query until the nodes' next reports would go to the same node.
            (load.busy, load.disk_busy) = (load.busy + UTILIZATION_STEP, load.disk_busy + UTILIZATION_STEP);
        }
        let is_in_process = members.iter().all(|node| node.outbox.is_in_process());
        let sealed =
            if is_in_process { PlanPayload::Plain(plan.clone()) } else { PlanPayload::Encoded(codec::encode(&plan)?) };
        let ((events, inbox), (client, deliveries)) = (unbounded_channel(), unbounded_channel());
        let (seed, backup) = (self.env().entropy.seed(), epoch.ledger.lock().backup);
        let pipelines = if backup.is_some() { Pipeline::all(plan) } else { Vec::new() };
        let backup = backup.map(|id| (id, Vec::from_iter(pipelines.iter().flat_map(|it| it.last_ops(plan)))));
        let query = self.cluster.start_query(members, &events, |query, me| Start {
            query,
            me,
            members: members.iter().map(|node| node.member.clone()).collect(),
            settings: settings.clone(),
            seed,
            traced: *traced,
            plan: sealed.clone(),
            earlier: *earlier,
            backup: backup.clone(),
        });
        let running = Running::new(query, &launch, deliveries, events);
        let operators = plan.operators.iter().filter(|op| op.repeated_by.is_none()).count();
        let cluster = self.cluster.clone();
        let execution = Supervisor::new(&cluster, query, (launch, pipelines), settings, client);
        *self.progress.lock() = (execution.ended.clone(), operators);
        self.env().spawn(async move {
            execution.run(inbox, timeout).await;
            cluster.forget_query(query);
        });
        Ok(running)
    }
}
