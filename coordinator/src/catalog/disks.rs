//! Tables whose parts are on the nodes' own disks. The coordinator cannot read those files, so it asks the nodes about
//! them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use evenkeel_common::{Error, Result};
use evenkeel_protocol::messages::{Question, Reply};
use evenkeel_storage::table::DataFile;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;

use crate::Cluster;

/// One owner's files of one table, with a digest by which the owner can answer that nothing has changed.
type OwnedFiles = (u64, Vec<Arc<DataFile>>);

/// The disks of a fixed set of nodes. The set is declared, and not learnt from who is there, so that a table is never
/// taken to be whole while one of its parts is away.
#[derive(Debug)]
pub struct OwnedTables {
    cluster: Arc<Cluster>,
    owners: Vec<String>,
    /// The tables that the owners listed last time, and whether every owner answered.
    tables: Mutex<(BTreeSet<String>, bool)>,
    /// The files last described, by owner and table.
    parts: Mutex<HashMap<(String, String), OwnedFiles>>,
}

impl OwnedTables {
    /// The disks of the nodes with these names.
    pub fn new(cluster: Arc<Cluster>, owners: Vec<String>) -> Self {
        Self { cluster, owners, tables: Mutex::default(), parts: Mutex::default() }
    }

    /// Asks which tables there are now.
    pub(crate) async fn refresh(&self) -> Vec<String> {
        let (mut tables, mut is_complete) = (BTreeSet::new(), true);
        for reply in join_all(self.owners.iter().map(|owner| self.cluster.ask(owner, Question::Tables))).await {
            match reply {
                Ok(Reply::Tables(names)) => tables.extend(names),
                _ => is_complete = false,
            }
        }
        self.parts.lock().retain(|(_, table), _| tables.contains(table));
        *self.tables.lock() = (tables.clone(), is_complete);
        tables.into_iter().collect()
    }

    /// How many of the owners are not in the cluster now.
    pub(crate) fn absent_owners(&self) -> usize {
        let members = self.cluster.members();
        self.owners.iter().filter(|owner| members.iter().all(|node| node.member.name != **owner)).count()
    }

    /// Whether the table may exist. Every owner lists every table, so this is in doubt only when no owner has answered.
    pub(super) fn may_have(&self, table: &str) -> bool {
        let (tables, is_complete) = &*self.tables.lock();
        tables.contains(table) || (tables.is_empty() && !is_complete)
    }

    pub(super) async fn files(&self, table: &str) -> Result<Vec<Arc<DataFile>>> {
        Ok(try_join_all(self.owners.iter().map(|owner| self.part(owner, table))).await?.concat())
    }

    async fn part(&self, owner: &str, table: &str) -> Result<Vec<Arc<DataFile>>> {
        let key = (owner.to_owned(), table.to_owned());
        let last = self.parts.lock().get(&key).cloned();
        let question = Question::Files { table: table.to_owned(), known: last.as_ref().map(|(digest, _)| *digest) };
        match (self.cluster.ask(owner, question).await, last) {
            (Ok(Reply::Unchanged), Some((_, files))) => Ok(files),
            (Ok(Reply::Files(digest, files)), _) => {
                let files: Vec<_> = files.into_iter().map(|file| Arc::new(DataFile::described(owner, file))).collect();
                self.parts.lock().insert(key, (digest, files.clone()));
                Ok(files)
            }
            (Ok(_), _) => Err(Error::internal("a node answered another question")),
            (Err(cause), _) => Err(Error::cluster(format!("{owner}'s part of table {table} is missing: {cause}"))),
        }
    }
}
