//! Planning a query for the nodes that are there, and starting it.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use datafusion_expr::LogicalPlan;
use evenkeel_common::plan::{Plan, Sink};
use evenkeel_common::policy::homes::NodeLoad;
use evenkeel_common::policy::speed;
use evenkeel_common::settings::{HomeSize, Settings, Sharing, Strategy};
use evenkeel_common::{Error, OpId, QueryId, Result, units};

use super::running::{Choice, Output, Running};
use super::{Coordinator, Launch, tables};
use crate::admission::{Need, Ticket};
use crate::cluster::{ClusterNode, Members, has};
use crate::limits::{Deadline, plan_within_limits};
use crate::planner;
use crate::planner::{Choices, ClusterView, Planned};
use crate::recovery::{Epoch, WorkByNode};
use crate::sql::Now;

/// How long the first query in the admission queue waits for memory, before it starts anyway.
const PATIENCE: Duration = Duration::from_secs(60);
pub(super) const ANSWER_TIME_MAX: Duration = Duration::from_millis(250);
const ANSWER_TIME_MIN: Duration = Duration::from_millis(20);
/// How long a node's measured speed is believed.
const SPEED_AGE_MAX: Duration = Duration::from_secs(60);
/// A node that is left out for its speed is not measured, so after this long it gets a little work again.
const STRAGGLER_AGE_MAX: Duration = Duration::from_secs(3);

/// A query, with everything that is needed to plan and run it again.
pub struct Attempts {
    pub coordinator: Arc<Coordinator>,
    pub now: Now,
    pub query: LogicalPlan,
    /// Where its rows go, unless that is the client.
    pub sink: Option<Sink>,
    pub settings: Settings,
    pub traced: bool,
    /// When the statement began.
    pub began_ns: u64,
    /// Tables that were opened before this, as those in a view were, are opened again.
    pub fresh_from_ns: u64,
    pub history: History,
}

/// What a query's runs so far have shown.
#[derive(Default)]
pub struct History {
    /// The pairs of nodes that have been found unable to reach each other.
    pub(super) cuts: Vec<[Arc<ClusterNode>; 2]>,
    pub(super) stragglers: Members,
    /// The nodes that the last recovery did without.
    pub(super) left_out: Members,
    /// Why it kept to a few nodes, if it did.
    pub(super) confinement: Option<String>,
    /// Whether an operator with a small home proved to have much work.
    pub(super) is_work_underestimated: bool,
    /// Present while its plan has choose nodes.
    choices: Option<Choices>,
    /// The most work that any recovery has kept, and the faults since then.
    pub(super) best: (u64, u32),
    pub retries: u32,
    pub redone: WorkByNode,
}

impl History {
    /// How long to wait for a node's answer, once there has been a fault. The more there are, the likelier it is that the
    /// node is gone, and the sooner the next will be.
    pub(super) fn patience(&self) -> Option<Duration> {
        ANSWER_TIME_MAX.checked_div(self.retries).map(|time| time.max(ANSWER_TIME_MIN))
    }
}

impl Attempts {
    /// The nodes to plan on. One end of each broken link is left out: the end with more broken links, or else the one
    /// that could not be reached. So is a node that has held the query back, unless there is no other.
    pub(super) fn members(&self) -> Members {
        let (History { cuts, stragglers, left_out, .. }, mut members) =
            (&self.history, self.coordinator.cluster.members());
        let cuts = Vec::from_iter(cuts.iter().filter(|ends| ends.iter().all(|end| has(&members, end))));
        let cuts_at = |node| cuts.iter().copied().flatten().filter(|end| Arc::ptr_eq(end, node)).count();
        let avoided = cuts.iter().map(|[from, to]| if cuts_at(from) > cuts_at(to) { from } else { to });
        for avoided in avoided.chain(left_out).chain(stragglers.iter().rev()) {
            if members.len() > 1 {
                members.retain(|node| !Arc::ptr_eq(node, avoided));
            }
        }
        members
    }

    /// A node's load and free memory. The memory that was promised to `own` counts as free.
    fn load_of(&self, node: &ClusterNode, own: Option<&Ticket>) -> NodeLoad {
        let (load, name) = (*node.load.lock(), &node.member.name);
        let promised =
            self.coordinator.admission.promised(name).saturating_sub(own.map_or(0, |own| own.promised(name)));
        // A report may be a second old, and tell of a query that has ended.
        let used = if promised == 0 { 0 } else { promised.max(load.memory_bytes) };
        NodeLoad { cpu: load.busy, disk: load.disk_busy, free_bytes: node.member.memory_bytes.saturating_sub(used) }
    }

    /// Each node's speed as a share of the usual, by the measures that are at most `age_max` old.
    fn speeds(&self, members: &Members, age_max: Duration) -> Vec<f64> {
        let now_ns = self.coordinator.env().now_ns();
        let measured = |node: &Arc<ClusterNode>, age_max: Duration| {
            let (at_ns, share) = node.cpu_share.lock().filter(|_| self.settings.sharing == Sharing::On)?;
            (Duration::from_nanos(now_ns.saturating_sub(at_ns)) <= age_max).then_some(share)
        };
        let speeds = speed::relative(&Vec::from_iter(members.iter().map(|node| measured(node, SPEED_AGE_MAX))));
        members.iter().zip(speeds).map(|(node, speed)| measured(node, age_max).map_or(1.0, |_| speed)).collect()
    }

    /// A plan for the cluster as it is now, with the members that it runs on and those that it leaves alone.
    pub async fn plan(&self, ticket: Option<&Ticket>) -> Result<(Planned, Members, Members)> {
        let (query, all) = (self.with_fresh_tables().await??, self.members());
        // Synchronous pipelining keeps a batch on one worker, so it runs on one node.
        let members = Vec::from_iter(
            all.iter().take(if self.settings.strategy == Strategy::Sp { 1 } else { usize::MAX }).cloned(),
        );
        if members.is_empty() {
            return Err(Error::cluster("the cluster has no nodes"));
        }
        let (planned, used) = match self.plan_without_stragglers(&query, &members, ticket).await {
            Some(found) => found,
            None => self.plan_on(query, &members, ticket).await?,
        };
        let unused = all.into_iter().filter(|node| !used.iter().any(|other| Arc::ptr_eq(node, other))).collect();
        Ok((planned, used, unused))
    }

    /// None if no node is that slow, all nodes were asked for, or the query needs those nodes' files or memory.
    async fn plan_without_stragglers(
        &self,
        query: &LogicalPlan,
        members: &Members,
        ticket: Option<&Ticket>,
    ) -> Option<(Planned, Members)> {
        let by_speed = members.iter().cloned().zip(self.speeds(members, STRAGGLER_AGE_MAX));
        let (stragglers, others): (Vec<_>, Vec<_>) = by_speed.partition(|(_, speed)| *speed < speed::STRAGGLER);
        let others = Vec::from_iter(others.into_iter().map(|(node, _)| node));
        if stragglers.is_empty() || self.settings.home_size == HomeSize::Maximum {
            return None;
        }
        let (mut planned, used) = self.plan_on(query.clone(), &others, ticket).await.ok()?;
        for (node, speed) in stragglers {
            planned
                .plan
                .decisions
                .push(format!("speed: {} is left out, at {speed:.2} of the usual speed", node.member.name));
        }
        let fits = used
            .iter()
            .zip(planner::memory_needs(&planned.plan, planned.nodes.len()))
            .all(|(node, bytes)| bytes <= self.load_of(node, ticket).free_bytes);
        fits.then_some((planned, used))
    }

    /// Also returns those of `members` that the plan uses.
    async fn plan_on(
        &self,
        query: LogicalPlan,
        members: &Members,
        ticket: Option<&Ticket>,
    ) -> Result<(Planned, Members)> {
        let loads: Vec<_> = members.iter().map(|node| self.load_of(node, ticket)).collect();
        let speeds = self.speeds(members, SPEED_AGE_MAX);
        let mut ranking = self.coordinator.assigner.lock().rank(self.settings.home_nodes, &loads);
        ranking.sort_by_key(|node| speeds[*node] < 1.0);
        let view =
            ClusterView { nodes: members.iter().map(|node| node.member.clone()).collect(), loads, speeds, ranking };
        let (now, mut settings) = (self.now, self.settings.clone());
        if self.history.is_work_underestimated {
            settings.home_size = HomeSize::Maximum;
        }
        let sink = self.sink.clone();
        let plan = move || planner::plan(now, (&query, sink), view, settings);
        let planned = plan_within_limits(self.coordinator.env(), plan).await?;
        let used = planned.nodes.iter().map(|at| members[*at].clone()).collect();
        Ok((planned, used))
    }

    pub(super) fn deadline(&self) -> Deadline {
        Deadline { began_ns: self.began_ns, limit: self.settings.statement_timeout }
    }

    /// Starts the query when admission lets it in. A query that is run again does not wait again.
    pub async fn start(&mut self, is_rerun: bool) -> Result<(Running, SchemaRef)> {
        let env = self.coordinator.env().clone();
        self.deadline().bound(&env, self.admit_and_start(is_rerun)).await
    }

    async fn admit_and_start(&mut self, is_rerun: bool) -> Result<(Running, SchemaRef)> {
        let (mut planned, mut members, mut unused_nodes) = self.plan(None).await?;
        let queue_max = (self.settings.admission && !is_rerun).then_some(self.settings.admission_queue);
        let (mut ticket, applied_ns) = (
            self.coordinator.admission.apply(needs(&planned.plan, &members), queue_max)?,
            self.coordinator.env().now_ns(),
        );
        if ticket.wait(self.coordinator.env(), PATIENCE).await {
            let waited = units::duration(self.coordinator.env().now_ns() - applied_ns);
            (planned, members, unused_nodes) = self.plan(Some(&ticket)).await?;
            ticket = self.coordinator.admission.apply(needs(&planned.plan, &members), None)?;
            planned.plan.decisions.push(format!("admission: waited {waited} for memory, and was planned again"));
        }
        planned.plan.decisions.extend(self.history.confinement.clone());
        let has_other_nodes = members.len() > 1 || self.history.confinement.is_some();
        // The other strategies tie workers to the operators of one plan.
        let has_waves = has_other_nodes && self.settings.strategy == Strategy::Dp && !self.settings.wave_time.is_zero();
        let (plan, backup) = (Arc::new(planned.plan), has_waves.then(|| self.coordinator.cluster.new_backup()));
        let epoch = Epoch::first(backup, &plan, &members);
        self.history.choices = planned.choices;
        Ok((self.launch((plan, epoch), [members, unused_nodes], Some(ticket), None)?, planned.schema))
    }

    /// Starts a plan. One without a `ticket` goes on from another, and does not wait for admission.
    pub(super) fn launch(
        &self,
        (plan, epoch): (Arc<Plan>, Epoch),
        [members, unused_nodes]: [Members; 2],
        ticket: Option<Ticket>,
        earlier: Option<(QueryId, OpId)>,
    ) -> Result<Running> {
        let ticket = ticket.map_or_else(|| self.coordinator.admission.apply(needs(&plan, &members), None), Ok)?;
        let (traced, patience, may_grow) = (self.traced, self.history.patience(), self.history.confinement.is_none());
        let launch = Launch { plan, members, unused_nodes, traced, ticket, earlier, epoch, patience, may_grow };
        self.coordinator.start(launch, &self.settings, self.deadline().passed(self.coordinator.env()))
    }

    /// Starts a plan that takes the place of a `running` one, or else resumes that.
    pub async fn choose(&mut self, running: &Running, Choice { query, op, sizes }: Choice) -> Result<Option<Running>> {
        let mut choices = self.history.choices.take().expect("its plan has a choose node");
        let (plan, sizes) = running.epoch.as_planned(&sizes);
        let chosen =
            plan_within_limits(self.coordinator.env(), move || choices(&plan, &sizes).map(|plan| (plan, choices)));
        let (plan, choices) = self.deadline().bound(self.coordinator.env(), chosen).await?;
        self.history.choices = Some(choices);
        let Some(plan) = plan.map(Arc::new) else {
            running.resume();
            return Ok(None);
        };
        let epoch = running.epoch.followed_by(&plan);
        // The plan is for the statement's first nodes. On any others, its stores are restored and not inherited.
        let next = match epoch.is_first() {
            true => self.launch(
                (plan, epoch),
                [running.members.clone(), running.unused_nodes.clone()],
                None,
                Some((query, op)),
            ),
            false => self.recover(&epoch, "a choose node has changed the plan", Output::None).await,
        };
        next.map(Some)
    }

    /// See [`tables::reopen`].
    pub async fn with_fresh_tables(&self) -> Result<Result<LogicalPlan>> {
        tables::reopen(self.coordinator.env(), self.now, &self.query, self.fresh_from_ns).await
    }
}

fn needs(plan: &Plan, members: &Members) -> Vec<Need> {
    let needs = members.iter().zip(planner::memory_needs(plan, members.len()));
    needs.map(|(node, bytes)| Need::new(&node.member.name, bytes, node.member.memory_bytes)).collect()
}
