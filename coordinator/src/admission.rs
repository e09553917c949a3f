//! Letting queries in while the nodes have memory for them, and keeping the others waiting in order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use tokio::sync::watch;

/// A query never waits if it needs less than one over this of every node's memory.
const SMALL_PARTS: u64 = 64;

/// What a query is expected to need of one node.
#[derive(Clone, Debug)]
pub struct Need {
    node: String,
    bytes: u64,
    memory_bytes: u64,
}

impl Need {
    /// A query can spill, so half of a node is enough for any, and one large query never shuts out all others.
    pub fn new(node: &str, bytes: u64, memory_bytes: u64) -> Self {
        Self { node: node.to_owned(), bytes: bytes.min(memory_bytes / 2), memory_bytes }
    }
}

#[derive(Debug, Default)]
struct Promises {
    /// The bytes promised to running queries, by node.
    promised: BTreeMap<String, u64>,
    waiting: VecDeque<u64>,
    next: u64,
}

impl Promises {
    fn has_room(&self, needs: &[Need]) -> bool {
        needs.iter().all(|need| self.promised.get(&need.node).unwrap_or(&0) + need.bytes <= need.memory_bytes)
    }

    fn promise(&mut self, needs: &[Need]) {
        needs.iter().for_each(|need| *self.promised.entry(need.node.clone()).or_default() += need.bytes);
    }
}

#[derive(Debug, Default)]
pub struct Admission(watch::Sender<Promises>);

/// A place in the queue, and then a promise of memory. Dropping it gives either up.
#[derive(Debug)]
pub struct Ticket {
    admission: Arc<Admission>,
    needs: Vec<Need>,
    place: Option<u64>,
}

impl Admission {
    /// Joins the queue, or fails if `queue_max` queries are waiting already. Without `queue_max`, the query is admitted
    /// at once.
    pub fn apply(self: &Arc<Self>, needs: Vec<Need>, queue_max: Option<usize>) -> Result<Ticket> {
        let is_small = needs.iter().all(|need| need.bytes <= need.memory_bytes / SMALL_PARTS);
        let mut place = Ok(None);
        self.0.send_modify(|promises| match queue_max {
            Some(queue_max) if !(is_small || promises.waiting.is_empty() && promises.has_room(&needs)) => {
                promises.next += 1;
                place = if promises.waiting.len() < queue_max {
                    Ok(Some(promises.next))
                } else {
                    Err(promises.waiting.len())
                };
                promises.waiting.extend(place.ok().flatten());
            }
            _ => promises.promise(&needs),
        });
        let place = place.map_err(|waiting| {
            Error::cluster(format!(
                "the cluster is short of memory, and its queue is full ({waiting} waiting); try again, or raise admission_queue"
            ))
        })?;
        Ok(Ticket { admission: self.clone(), needs, place })
    }

    pub fn is_empty(&self) -> bool {
        let promises = self.0.borrow();
        promises.promised.values().all(|bytes| *bytes == 0) && promises.waiting.is_empty()
    }

    /// What running queries are expected to need of a node.
    pub fn promised(&self, node: &str) -> u64 {
        self.0.borrow().promised.get(node).copied().unwrap_or(0)
    }
}

impl Ticket {
    /// Waits for the query's turn, and returns whether it had to wait. The first in the queue waits no longer than
    /// `patience`, because the queries that hold the memory may be waiting for a client that is waiting for this one.
    pub async fn wait(&mut self, env: &Env, patience: Duration) -> bool {
        let Some(place) = self.place else { return false };
        let mut promises = self.admission.0.subscribe();
        promises.wait_for(|promises| promises.waiting.front() == Some(&place)).await.ok();
        env.timeout(patience, promises.wait_for(|promises| promises.has_room(&self.needs))).await;
        self.admission.0.send_modify(|promises| {
            promises.waiting.pop_front();
            promises.promise(&self.needs);
        });
        self.place = None;
        true
    }

    pub fn promised(&self, node: &str) -> u64 {
        self.needs.iter().filter(|need| need.node == node).map(|need| need.bytes).sum()
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.admission.0.send_modify(|promises| {
            if let Some(place) = self.place {
                return promises.waiting.retain(|other| *other != place);
            }
            for need in &self.needs {
                promises.promised.entry(need.node.clone()).and_modify(|bytes| *bytes -= need.bytes);
            }
            promises.promised.retain(|_, bytes| *bytes > 0);
        });
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const LONG: Duration = Duration::from_secs(3600);

    #[tokio::test]
    async fn large_queries_wait_in_order_small_ones_pass_and_a_full_queue_refuses() {
        let (admission, env) = (Arc::<Admission>::default(), Env::real(tokio::runtime::Handle::current()));
        let apply = |bytes| admission.apply(vec![Need::new("a", bytes, 6400)], Some(2));
        let (first, _second) = (apply(9000).unwrap(), apply(3000).unwrap());
        let (mut third, mut fourth) = (apply(3000).unwrap(), apply(150).unwrap());
        assert_eq!([third.wait(&env, LONG).now_or_never(), fourth.wait(&env, LONG).now_or_never()], [None, None]);
        assert!(apply(3000).unwrap_err().to_string().contains("queue is full (2 waiting)"));
        assert_eq!(apply(100).unwrap().wait(&env, LONG).now_or_never(), Some(false));
        drop(first);
        assert_eq!([third.wait(&env, LONG).now_or_never(), fourth.wait(&env, LONG).now_or_never()], [Some(true); 2]);
        drop(apply(3000).unwrap());
        assert_eq!(admission.promised("a"), 6150);
        assert!(admission.0.borrow().waiting.is_empty());
        assert!(apply(3000).unwrap().wait(&env, Duration::ZERO).await);
    }
}
