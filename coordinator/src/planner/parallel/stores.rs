//! Laying out the stores of relations, and their readers.

use evenkeel_common::plan::Kind;
use evenkeel_common::{OpId, Result};

use super::choose::Stored;
use super::{Flow, PlanBuilder, Together};
use crate::planner::relation::{Export, Kept, Relation, RelationOp};
use crate::sql::columns::{Col, ColSet};

impl PlanBuilder<'_> {
    /// The store of one of the statement's shared relations.
    pub(super) fn shared_store(&mut self, export: &Export) -> Result<OpId> {
        match &*export.relation.node {
            _ if let Some(store) = self.store_of.get(&export.relation.id) => Ok(*store),
            RelationOp::Kept(kept) if export.sources == export.names => Ok(self.inherit(&export.relation, kept)),
            _ => self.export(export).map(|flow| self.store(&export.relation, &flow)),
        }
    }

    /// Stores the `needed` columns of a relation, unless that has been done.
    pub(super) fn own_store(&mut self, relation: &Relation, needed: &ColSet) -> Result<OpId> {
        match &*relation.node {
            _ if let Some(store) = self.store_of.get(&relation.id) => Ok(*store),
            RelationOp::Kept(kept) => Ok(self.inherit(relation, kept)),
            _ => self.flow(relation, needed).map(|flow| self.store(relation, &flow)),
        }
    }

    /// Adds a store, which keeps the rows on the nodes where they are.
    fn store(&mut self, relation: &Relation, flow: &Flow) -> OpId {
        let store = self.then(flow, &Together::None, Kind::Store, Vec::new(), self.rows_left(relation)).producers[0];
        self.note_store(relation, store, flow.columns.clone());
        store
    }

    pub(super) fn inherit(&mut self, relation: &Relation, kept: &Kept) -> OpId {
        let store =
            self.add(Kind::Inherit { store: kept.store }, kept.home.clone(), Vec::new(), relation.rows).producers[0];
        self.note_store(relation, store, relation.columns.clone());
        store
    }

    fn note_store(&mut self, relation: &Relation, store: OpId, columns: Vec<Col>) {
        let filters = self.filters_into(relation).into_iter().map(|filter| (filter.key, filter.share));
        let filtered_by = filters.chain(relation.filtered_by()).collect();
        self.outline.stored.insert(store, Stored { relation: relation.id, columns, filtered_by });
        self.store_of.insert(relation.id, store);
    }

    pub(super) fn read_store(&mut self, store: OpId) -> Flow {
        self.replay(store, self.outline.stored[&store].columns.clone(), self.plan[store].rows_estimate)
    }

    pub(super) fn replay(&mut self, store: OpId, columns: Vec<Col>, rows: f64) -> Flow {
        let flow = self.add(Kind::Replay { store }, self.plan[store].home.clone(), columns, rows);
        self.operator(flow.producers[0]).after.push(store);
        flow
    }
}
