//! Grants. The node's memory is divided again whenever an operator wants more, wants less, or ends.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use evenkeel_common::policy::memory::{self, Demand};
use evenkeel_common::settings::MemoryDivision;
use evenkeel_common::{OpId, Result, catch_panic, units};

use super::{Account, Budget, Reservation, Use};

const PAGE_BYTES: usize = 64 << 10;

/// An operator whose rows can go to disk.
pub trait Elastic: Send + Sync {
    /// Takes one short step toward its grant, and says whether it did. This may wait for a disk: no worker calls it.
    fn adjust(&self) -> Result<bool>;
}

pub(super) struct Share {
    account: Arc<Account>,
    op: OpId,
    coefficient: f64,
    holder: Weak<dyn Elastic>,
    /// What it wants, rounded up so that it seldom has to ask again.
    asked: AtomicUsize,
    /// What it cannot give back, or cannot work well without.
    floor: AtomicUsize,
    grant: AtomicUsize,
    /// The reasons to adjust that have not been seen to.
    nudges: AtomicUsize,
    /// Under `spilling=always`, the times that it has asked.
    turn: AtomicU32,
}

/// An operator's standing request for memory.
pub struct Claim {
    share: Arc<Share>,
    /// What it holds.
    pub held: Reservation,
}

impl Claim {
    pub fn new(account: &Arc<Account>, op: OpId, coefficient: f64, holder: Weak<dyn Elastic>) -> Self {
        let coefficient = if account.division == MemoryDivision::Equal { 0.0 } else { coefficient };
        let (asked, floor, grant, nudges) = Default::default();
        let turn = AtomicU32::new(op.0);
        let share = Share { account: account.clone(), op, coefficient, holder, asked, floor, grant, nudges, turn };
        Self { share: Arc::new(share), held: account.reserve(Use::Granted, 0) }
    }

    /// Asks for what the operator would need to have everything in memory. Returns what it may have.
    pub fn ask(&self, wanted: usize) -> usize {
        let (share, budget) = (&self.share, &self.share.account.budget);
        let mut shares = budget.shares.lock();
        if !share.covers(wanted) {
            if share.asked.swap(wanted + wanted / 8, SeqCst) == 0 {
                shares.push(share.clone());
            }
            shares.retain(|share| share.asked.load(SeqCst) > 0);
            budget.divide_among(&shares);
        }
        share.grant()
    }

    /// The same for a worker, where the operator needs `needed` for what it has in memory now.
    pub fn want(&self, needed: usize, wanted: usize) {
        let is_served = self.share.covers(wanted) && needed <= self.share.grant();
        if !is_served && needed > self.ask(wanted) {
            self.share.nudge();
        }
        self.stir();
    }

    /// Has the operator look at its grant again.
    pub fn nudge(&self) {
        self.share.nudge();
    }

    /// Under `spilling=always`, moves the grant.
    pub fn stir(&self) {
        if self.share.account.is_restless {
            self.share.turn.fetch_add(1, Relaxed);
            self.share.nudge();
        }
    }

    /// The operator holds this much, and cannot give it back.
    pub fn pin(&self, bytes: usize) {
        if self.share.floor.swap(bytes, SeqCst) != bytes {
            self.share.account.budget.divide();
        }
    }

    /// The room for one round of work on spilled rows, of which there is `wanted` in all. Whatever its coefficient,
    /// it gets enough not to go through them many times.
    pub fn room(&self, wanted: usize) -> usize {
        let budget = &self.share.account.budget;
        let short = budget.shares.lock().iter().filter(|share| share.grant() < share.asked.load(SeqCst)).count();
        self.pin(wanted.min(budget.grantable() / 2 / short.max(2)));
        self.ask(wanted)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.held.resize(0);
        self.ask(0);
    }
}

impl Share {
    fn covers(&self, wanted: usize) -> bool {
        (wanted..=2 * wanted).contains(&self.asked.load(SeqCst))
    }

    fn grant(&self) -> usize {
        let eighths = match self.account.is_restless {
            true => [3, 0, 8, 1, 5, 8, 0][self.turn.load(Relaxed) as usize / 2 % 7],
            false => 8,
        };
        self.grant.load(SeqCst).saturating_mul(eighths) / 8
    }

    /// Has another thread fit the operator to its grant.
    fn nudge(self: &Arc<Self>) {
        if self.holder.strong_count() == 0 || self.nudges.fetch_add(1, SeqCst) > 0 {
            return;
        }
        let counters = |account: &Account, change| {
            account.adjusting.fetch_add(change, SeqCst);
            account.budget.adjusting.fetch_add(change, SeqCst);
        };
        counters(&self.account, 1);
        let share = self.clone();
        self.account.budget.executor.run_job(Box::new(move || {
            let step = || share.holder.upgrade().map_or(Ok(false), |holder| holder.adjust());
            let mut seen = share.nudges.load(SeqCst);
            loop {
                while share.account.uplink.check(catch_panic(step)) == Some(true) {}
                match share.nudges.compare_exchange(seen, 0, SeqCst, SeqCst) {
                    Ok(_) => break,
                    Err(more) => seen = more,
                }
            }
            counters(&share.account, usize::MAX);
            share.account.wake();
        }));
    }
}

impl Budget {
    pub(super) fn divide(&self) {
        self.divide_among(&self.shares.lock());
    }

    fn divide_among(&self, shares: &[Arc<Share>]) {
        let memory = self.grantable();
        let demand = |share: &Arc<Share>| {
            let most = share.asked.load(SeqCst);
            // A small table costs the others little, and its query much, whatever its coefficient.
            let least = memory::least(most, PAGE_BYTES).max(memory / 128).max(share.floor.load(SeqCst));
            Demand { least: least.min(most), most, coefficient: share.coefficient }
        };
        let demands: Vec<Demand> = shares.iter().map(demand).collect();
        for ((share, grant), Demand { most, .. }) in shares.iter().zip(memory::divide(memory, &demands)).zip(demands) {
            let before = share.grant.swap(grant, SeqCst);
            let was_short = share.account.metrics.has_decided(share.op, "memory");
            if grant != before && (grant < most || was_short) {
                let [grant, most] = [grant, most].map(|bytes| units::bytes(bytes as u64));
                let rule = match share.account.division {
                    MemoryDivision::Coefficient => format!("at coefficient {:.3}", share.coefficient),
                    MemoryDivision::Equal => "in equal shares".into(),
                };
                share.account.metrics.decide(share.op, "memory", format!("granted {grant} of {most}, {rule}"));
                share.nudge();
            }
        }
    }
}
