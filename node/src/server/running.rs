//! A node's running queries, and the way of other nodes' messages to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_common::{QueryId, catch_panic};
use evenkeel_protocol::messages::{PeerEnvelope, PeerMessage};
use evenkeel_protocol::transport::{NetworkThread, serve_peer};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::RwLock;
use tokio::sync::{oneshot, watch};

use crate::query::Query;

/// How long a peer's message waits for the coordinator's start of its query.
const START_DELAY_MAX: Duration = Duration::from_secs(60);

pub struct RunningQueries {
    pub running: RwLock<BTreeMap<QueryId, Arc<Query>>>,
    /// The id of the last query that was started. An earlier one that is not running is over.
    pub latest: watch::Sender<QueryId>,
    scheduler: Env,
}

impl RunningQueries {
    pub fn new(scheduler: &Env) -> Arc<Self> {
        Arc::new(Self { running: RwLock::default(), latest: watch::Sender::default(), scheduler: scheduler.clone() })
    }

    pub fn get(&self, query: QueryId) -> Option<Arc<Query>> {
        self.running.read().get(&query).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Query>> {
        self.running.read().values().cloned().collect()
    }

    /// Takes the connections that come to `thread`, until the sender of `serving` is dropped.
    pub async fn serve_peers(self: Arc<Self>, thread: NetworkThread, mut serving: watch::Receiver<()>) {
        let mut peers = FuturesUnordered::new();
        let is_scheduler = Arc::ptr_eq(&thread.env.executor, &self.scheduler.executor);
        loop {
            tokio::select! {
                biased;
                _ = serving.changed() => return,
                Some(incoming) = thread.endpoint.accept() => {
                    let queries = self.clone();
                    let deliver = move |message| queries.clone().deliver(message, is_scheduler);
                    peers.push(serve_peer(&thread.env, incoming, deliver));
                }
                Some(ending) = peers.next() => ending.unwrap_or_else(|cause| tracing::warn!("{cause}")),
            }
        }
    }

    async fn deliver(self: Arc<Self>, PeerEnvelope { query, from, message }: PeerEnvelope, is_scheduler: bool) {
        // A quick peer's rows can get here before the plan does.
        if *self.latest.borrow() < query {
            let mut latest = self.latest.subscribe();
            self.scheduler.timeout(START_DELAY_MAX, latest.wait_for(|latest| *latest >= query)).await;
        }
        let is_flow = matches!(message, PeerMessage::Rows { .. } | PeerMessage::Credit { .. });
        let is_copy = matches!(message, PeerMessage::RuntimeFilter { .. } | PeerMessage::Segment { .. });
        let (needs_no_turn, queries) = (is_flow || is_copy, self.clone());
        let act = move || {
            let Some(query) = queries.get(query) else { return };
            query.fragment.check(catch_panic(|| query.on_peer_message(from, message)));
            // After an answer, the node may want to ask for work again.
            if !needs_no_turn {
                query.fragment.pool.parking.starving.notify_one();
            }
        };
        // What is not about stealing can be done on any thread. All else takes its turn with the coordinator's messages.
        if needs_no_turn || is_scheduler {
            return act();
        }
        let (done, acted) = oneshot::channel();
        self.scheduler.spawn(async move {
            act();
            done.send(()).ok();
        });
        acted.await.ok();
    }
}
