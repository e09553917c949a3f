//! Grants. The node's memory is divided again whenever an operator wants more, wants less, or ends.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, Weak};

use evenkeel_common::policy::memory::{self, Demand};
use evenkeel_common::settings::MemoryDivision;
use evenkeel_common::{OpId, Result, catch_panic, units};

use super::requests::Requests;
use super::{Budget, MemoryUse, QueryMemoryPool, Reservation};

const PAGE_BYTES: usize = 64 << 10;

/// An operator whose rows can go to disk.
pub trait Spillable: Send + Sync {
    /// Spills or reads back a little, to fit the operator to its grant. Returns whether it did anything. It may wait
    /// for a disk, so only background jobs call it.
    fn adjust(&self) -> Result<bool>;
}

pub(super) struct GrantState {
    memory_pool: Arc<QueryMemoryPool>,
    op: OpId,
    /// What EXPLAIN ANALYZE calls it.
    label: &'static str,
    coefficient: f64,
    holder: Weak<dyn Spillable>,
    /// The bytes that the operator wants, rounded up so that it seldom has to ask again.
    asked: AtomicUsize,
    /// The bytes that it cannot spill, or cannot work well without.
    floor: AtomicUsize,
    grant: AtomicUsize,
    adjustments_due: Requests,
    /// Under `spilling=always`, the position in the cycle of grants.
    turn: AtomicU32,
}

/// The memory that a spillable operator may use. It changes as other operators come and go.
pub struct MemoryGrant {
    state: Arc<GrantState>,
    /// The memory that the operator holds now.
    pub held: Reservation,
}

impl MemoryGrant {
    pub fn new(
        memory_pool: &Arc<QueryMemoryPool>,
        (op, label): (OpId, &'static str),
        coefficient: f64,
        holder: Weak<dyn Spillable>,
    ) -> Self {
        let coefficient = if memory_pool.division == MemoryDivision::Equal { 0.0 } else { coefficient };
        let (asked, floor, grant, adjustments_due) = Default::default();
        let turn = AtomicU32::new(op.0);
        let state = GrantState {
            memory_pool: memory_pool.clone(),
            op,
            label,
            coefficient,
            holder,
            asked,
            floor,
            grant,
            adjustments_due,
            turn,
        };
        Self { state: Arc::new(state), held: memory_pool.reserve(MemoryUse::Granted, 0) }
    }

    /// Asks for the `wanted` bytes with which the operator would not spill. Returns the bytes granted.
    pub fn ask(&self, wanted: usize) -> usize {
        let (state, budget) = (&self.state, &self.state.memory_pool.budget);
        let mut grants = budget.grants.lock();
        if !state.covers(wanted) {
            if state.asked.swap(wanted + wanted / 8, SeqCst) == 0 {
                grants.push(state.clone());
            }
            grants.retain(|state| state.asked.load(SeqCst) > 0);
            budget.divide_among(&grants);
        }
        state.grant()
    }

    /// Like [`MemoryGrant::ask`], but starts spilling in the background if the grant is below the `needed` bytes that
    /// are in memory now.
    pub fn want(&self, needed: usize, wanted: usize) {
        let is_served = self.state.covers(wanted) && needed <= self.state.grant();
        if !is_served && needed > self.ask(wanted) {
            self.state.request_adjustment();
        }
        self.vary_if_forced();
    }

    /// Gives back memory that the operator held, and most of its grant if it now needs far less.
    pub fn release(&self, bytes: usize) {
        self.held.shrink(bytes);
        if 2 * self.held.bytes() < self.state.asked.load(SeqCst) {
            self.ask(self.held.bytes());
        }
    }

    /// Whether the operator has got less than it asked for.
    pub fn is_short(&self) -> bool {
        self.state.grant() < self.state.asked.load(SeqCst)
    }

    /// Starts a background job that fits the operator to its grant.
    pub fn request_adjustment(&self) {
        self.state.request_adjustment();
    }

    /// Under `spilling=always`, changes the grant, so that tests reach every path of spilling.
    pub fn vary_if_forced(&self) {
        if self.state.memory_pool.is_spilling_forced {
            self.state.turn.fetch_add(1, Relaxed);
            self.state.request_adjustment();
        }
    }

    /// Declares that the operator holds `bytes` that it cannot spill.
    pub fn pin(&self, bytes: usize) {
        if self.state.floor.swap(bytes, SeqCst) != bytes {
            self.state.memory_pool.budget.divide();
        }
    }

    /// The bytes granted for one round of work on spilled rows, which need `wanted` in all. Whatever the operator's
    /// coefficient, it gets enough to finish in few rounds.
    pub fn room(&self, wanted: usize) -> usize {
        let budget = &self.state.memory_pool.budget;
        let short = budget.grants.lock().iter().filter(|state| state.grant() < state.asked.load(SeqCst)).count();
        self.pin(wanted.min(budget.grantable() / 2 / short.max(2)));
        self.ask(wanted)
    }
}

impl Drop for MemoryGrant {
    fn drop(&mut self) {
        self.held.resize(0);
        self.ask(0);
    }
}

impl GrantState {
    fn covers(&self, wanted: usize) -> bool {
        (wanted..=2 * wanted).contains(&self.asked.load(SeqCst))
    }

    fn grant(&self) -> usize {
        let eighths = match self.memory_pool.is_spilling_forced {
            true => [3, 0, 8, 1, 5, 8, 0][self.turn.load(Relaxed) as usize / 2 % 7],
            false => 8,
        };
        self.grant.load(SeqCst).saturating_mul(eighths) / 8
    }

    /// Starts a background job that fits the operator to its grant, unless one is running.
    fn request_adjustment(self: &Arc<Self>) {
        if self.holder.strong_count() == 0 || !self.adjustments_due.add() {
            return;
        }
        let counters = |memory_pool: &QueryMemoryPool, change| {
            memory_pool.adjusting.fetch_add(change, SeqCst);
            memory_pool.budget.adjusting.fetch_add(change, SeqCst);
        };
        counters(&self.memory_pool, 1);
        let state = self.clone();
        self.memory_pool.budget.executor.run_job(Box::new(move || {
            let step = || state.holder.upgrade().map_or(Ok(false), |holder| holder.adjust());
            state.adjustments_due.serve(|| {
                while !state.memory_pool.limits.is_cancelled()
                    && state.memory_pool.uplink.check(catch_panic(step)) == Some(true)
                {}
            });
            counters(&state.memory_pool, usize::MAX);
            state.memory_pool.wake();
        }));
    }
}

impl Budget {
    pub(super) fn divide(&self) {
        self.divide_among(&self.grants.lock());
    }

    fn divide_among(&self, grants: &[Arc<GrantState>]) {
        let memory = self.grantable();
        let demand = |state: &Arc<GrantState>| {
            let most = state.asked.load(SeqCst);
            // Every operator gets a small share whatever its coefficient: the others hardly miss it, and a small table
            // then need not spill.
            let least = memory::least(most, PAGE_BYTES).max(memory / 128).max(state.floor.load(SeqCst));
            Demand { least: least.min(most), most, coefficient: state.coefficient }
        };
        let demands: Vec<Demand> = grants.iter().map(demand).collect();
        for ((state, grant), Demand { most, .. }) in grants.iter().zip(memory::divide(memory, &demands)).zip(demands) {
            let before = state.grant.swap(grant, SeqCst);
            let was_short = state.memory_pool.metrics.has_decided(state.op, state.label);
            if grant != before && (grant < most || was_short) {
                let [grant, most] = [grant, most].map(|bytes| units::bytes(bytes as u64));
                let rule = match state.memory_pool.division {
                    MemoryDivision::Coefficient => format!("at coefficient {:.3}", state.coefficient),
                    MemoryDivision::Equal => "in equal shares".into(),
                };
                state.memory_pool.metrics.decide(state.op, state.label, format!("granted {grant} of {most}, {rule}"));
                state.request_adjustment();
            }
        }
    }
}
