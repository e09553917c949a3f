//! What a query's policies and helper threads have to tell: decisions, bytes spilled, and faults.

use std::collections::BTreeMap;

use evenkeel_common::report::OperatorReport;
use evenkeel_common::trace::{Events, Happening};
use evenkeel_common::{OpId, Result};
use parking_lot::Mutex;

use crate::query::Post;

#[derive(Default)]
struct Book {
    /// The last of each policy for each operator.
    decisions: BTreeMap<(OpId, &'static str), String>,
    spilled_bytes: BTreeMap<OpId, u64>,
    /// Every decision, if the query is traced.
    events: Option<Events>,
}

pub struct Ledger {
    post: Post,
    book: Mutex<Book>,
}

impl Ledger {
    pub fn new(post: Post, is_traced: bool) -> Self {
        Self { post, book: Mutex::new(Book { events: is_traced.then(Events::default), ..Book::default() }) }
    }

    /// Fails the query if `result` is an error. The coordinator hears of it before any later report of this node's.
    pub fn check<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.post.fail(error)).ok()
    }

    pub fn has_failed(&self) -> bool {
        self.post.has_failed()
    }

    pub fn decide(&self, op: OpId, policy: &'static str, decision: String) {
        let (decision, book) = (format!("{policy}: {decision}"), &mut *self.book.lock());
        if book.decisions.insert((op, policy), decision.clone()).as_ref() != Some(&decision) {
            book.events.iter_mut().for_each(|events| {
                events.push(Happening::Decided { op: Some(op), decision: decision.clone() });
            });
        }
    }

    pub fn has_decided(&self, op: OpId, policy: &'static str) -> bool {
        self.book.lock().decisions.contains_key(&(op, policy))
    }

    pub fn spilled(&self, op: OpId, bytes: usize) {
        *self.book.lock().spilled_bytes.entry(op).or_default() += bytes as u64;
    }

    /// Adds what it knows to the operators' reports.
    pub fn complete(&self, operators: &mut [OperatorReport]) {
        let book = self.book.lock();
        book.decisions.iter().for_each(|((op, _), decision)| operators[op.index()].decisions.push(decision.clone()));
        book.spilled_bytes.iter().for_each(|(op, bytes)| operators[op.index()].spilled_bytes = *bytes);
    }

    /// Moves its events in among `others`.
    pub fn merge_into(&self, others: &mut Events) {
        let Events { kept, dropped } = self.book.lock().events.take().unwrap_or_default();
        others.kept.extend(kept);
        others.kept.sort_by_key(|event| event.at_ns);
        others.dropped += dropped;
    }
}
