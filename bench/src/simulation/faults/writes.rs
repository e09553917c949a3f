//! Statements that change a table in the warehouse, and the check that each has been made wholly, once, or not at all.

use std::sync::Arc;

use parking_lot::Mutex;

use super::queries::Query;
use super::tables::Row;

pub const CREATE: &str = "create table if not exists kept (k bigint, v bigint, s varchar, statement bigint)";

/// An INSERT that has been sent. Its rows have its number in them.
struct Insert {
    query: Arc<Query>,
    has_succeeded: bool,
}

#[derive(Default)]
pub struct Writes(Mutex<Vec<Insert>>);

impl Writes {
    /// The number and the text of a statement that inserts the rows of `query`.
    pub fn begin(&self, query: &Arc<Query>) -> (usize, String) {
        let mut inserts = self.0.lock();
        inserts.push(Insert { query: query.clone(), has_succeeded: false });
        (inserts.len() - 1, format!("insert into kept select *, {} from ({}) q", inserts.len() - 1, query.sql))
    }

    pub fn succeed(&self, number: usize) {
        self.0.lock()[number].has_succeeded = true;
    }

    /// Which have succeeded so far. A query that begins now must see those.
    pub fn successes(&self) -> Vec<bool> {
        self.0.lock().iter().map(|insert| insert.has_succeeded).collect()
    }

    /// A query of all rows, in which `v` also tells the statement.
    pub const READ: &str = "select k, v + 1000 * statement, s from kept";

    /// The first INSERT whose rows are not as they should be.
    pub fn check(&self, rows: &[Row], successes: &[bool], versions: usize) -> Option<usize> {
        self.0.lock().iter().enumerate().position(|(number, insert)| {
            let own = rows.iter().filter(|row| row.v / 1000 == number as i64);
            let own = Vec::from_iter(own.map(|row| Row { v: row.v % 1000, ..row.clone() }));
            let is_absent = own.is_empty() && successes.get(number) != Some(&true);
            !is_absent && !(0..versions).any(|version| insert.query.accepts_in_any_order(own.clone(), version))
        })
    }
}
