//! What a name in FROM stands for: a query named by WITH, a view, or a table.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion_common::Result;
use datafusion_common::{TableReference, plan_err};
use datafusion_expr::{Expr, LogicalPlanBuilder, TableSource};
use sqlparser::ast::{Cte, CteAsMaterialized, Query, SetExpr, SetOperator, SetQuantifier, With};

use super::scope::ScopeEntry;
use super::{Binder, Bound, normalized, refuse};
use crate::catalog::Source;
use crate::sql::algebra::{Op, Reuse, Tree};
use crate::sql::columns::{Col, Origin};
use crate::sql::{Tables, View};

pub struct Names {
    tables: Tables,
    /// The named queries in sight, the innermost last.
    queries: Vec<(String, Bound)>,
    /// The views that have been bound. Each is one relation in the whole statement.
    views: Vec<(Arc<dyn TableSource>, Bound)>,
    /// The subqueries in FROM that aggregate, so that one which is written twice can be computed once.
    derived: Vec<(Query, Bound)>,
    /// The columns of the volatile queries that cannot be stored and have been read.
    read: HashSet<Vec<Col>>,
    recursions: usize,
}

impl Names {
    pub fn new(tables: Tables) -> Self {
        Self {
            tables,
            queries: Vec::new(),
            views: Vec::new(),
            derived: Vec::new(),
            read: HashSet::new(),
            recursions: 0,
        }
    }
}

impl Binder<'_> {
    pub(super) fn with_named_queries(
        &mut self,
        with: Option<&With>,
        bind: impl FnOnce(&mut Self) -> Result<Bound>,
    ) -> Result<Bound> {
        let Some(With { with_token: _, recursive, cte_tables }) = with else { return bind(self) };
        let outer = self.names.queries.len();
        for named @ Cte { alias, query, from, materialized, closing_paren_token: _ } in cte_tables {
            refuse([(from.is_some(), "FROM after a named query")])?;
            let name = normalized(&alias.name);
            if self.names.queries[outer..].iter().any(|(other, _)| *other == name) {
                return plan_err!("WITH names two queries '{name}'");
            }
            let body = match *recursive {
                true => self.query_with(query, &|this, body| this.recursive(named, body))?,
                false => self.query(query)?,
            };
            let reuse =
                if *materialized == Some(CteAsMaterialized::Materialized) { Reuse::Always } else { Reuse::IfNeeded };
            let body = self.aliased(body, Some(alias))?;
            let body = self.share(body, &name, reuse)?;
            self.names.queries.push((name, body));
        }
        let bound = bind(self);
        self.names.queries.truncate(outer);
        bound
    }

    fn share(&mut self, query: Bound, name: &str, reuse: Reuse) -> Result<Bound> {
        let (tree, entries) = query.positional(&mut self.columns)?;
        Ok(Bound { tree: tree.shared(name, reuse), entries })
    }

    /// One more reader of a shared query, with columns of its own.
    fn reader(&mut self, Bound { tree, entries }: Bound) -> Bound {
        let (tree, columns) = tree.clone().rename(&tree.columns, &mut self.columns);
        Bound {
            tree,
            entries: entries.into_iter().zip(columns).map(|(entry, column)| ScopeEntry { column, ..entry }).collect(),
        }
    }

    /// The body of a query in WITH RECURSIVE, which need not refer to itself.
    fn recursive(&mut self, named: &Cte, body: &SetExpr) -> Result<Bound> {
        let SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right } = body else {
            return self.body(body);
        };
        let first = self.body(left)?;
        let (first, entries) = self.aliased(first, Some(&named.alias))?.positional(&mut self.columns)?;
        let columns = Vec::from_iter(first.columns.iter().map(|column| self.columns.copy(*column)));
        let result =
            Vec::from_iter(entries.iter().zip(&columns).map(|(entry, it)| ScopeEntry { column: *it, ..entry.clone() }));
        self.names.recursions += 1;
        let id = self.names.recursions;
        let work_table = Tree::new(Op::WorkTable(id, Default::default()), Vec::new(), columns.clone());
        self.names.queries.push((normalized(&named.alias.name), Bound { tree: work_table, entries: result.clone() }));
        let rest = self.body(right)?;
        self.names.queries.pop();

        if !rest.tree.any(&|tree| matches!(tree.op, Op::WorkTable(read, _) if read == id)) {
            return self.set_operation(Bound { tree: first, entries }, SetOperator::Union, *set_quantifier, rest);
        }
        let is_by_position =
            matches!(set_quantifier, SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None);
        refuse([(!is_by_position, "BY NAME in a recursive query")])?;
        let (rest, _) = rest.positional(&mut self.columns)?;
        if rest.columns.len() != columns.len() {
            return plan_err!("the queries of UNION have a different number of columns");
        }
        let op = Op::Recursive { id, is_distinct: *set_quantifier != SetQuantifier::All };
        Ok(Bound { tree: Tree::new(op, vec![first, rest], columns), entries: result })
    }

    pub(super) fn table(&mut self, name: TableReference) -> Result<Bound> {
        let mut queries = self.names.queries.iter().rev().filter(|_| name.schema().is_none());
        if let Some((_, query)) = queries.find(|(other, _)| other == name.table()) {
            // It could not be stored, so each reader would run it again.
            let draws = |tree: &Tree| tree.op.exprs().into_iter().any(Expr::is_volatile);
            let (query, is_stored) = (query.clone(), matches!(query.tree.op, Op::Shared(_)));
            let is_reread = !is_stored && query.tree.any(&draws) && !self.names.read.insert(query.tree.columns.clone());
            refuse([(is_reread, "reading twice a named query that is both volatile and correlated")])?;
            return Ok(self.reader(query));
        }
        let Some((_, table)) = self.names.tables.iter().find(|(other, _)| *other == name).cloned() else {
            return plan_err!("table '{name}' not found");
        };
        let mut bound = match table.downcast_ref::<View>() {
            Some(view) => self.view(&table, view, name.table())?,
            None => self.scan(name.clone(), table)?,
        };
        bound.entries.iter_mut().for_each(|entry| entry.table = Some(name.clone()));
        Ok(bound)
    }

    /// A table that has no name of its own.
    pub(super) fn files(&mut self, source: &Source, name: TableReference) -> Result<Bound> {
        let key = source.key();
        match self.names.tables.iter().find(|(other, _)| *other == key) {
            Some((_, table)) => self.scan(name, table.clone()),
            None => plan_err!("table '{name}' not found"),
        }
    }

    pub(super) fn scan(&mut self, name: TableReference, table: Arc<dyn TableSource>) -> Result<Bound> {
        let entries = Vec::from_iter(table.schema().fields().iter().map(|field| {
            ScopeEntry::new(
                Some(name.clone()),
                field.name(),
                self.columns.add(field.name(), field.data_type(), Origin::Unknown),
            )
        }));
        let plan = LogicalPlanBuilder::scan(name, table, None)?.build()?;
        Ok(Bound { tree: Tree::new(Op::Scan(plan), Vec::new(), entries.iter().map(|it| it.column).collect()), entries })
    }

    fn view(&mut self, table: &Arc<dyn TableSource>, view: &View, name: &str) -> Result<Bound> {
        if let Some((_, bound)) = self.names.views.iter().find(|(other, _)| Arc::ptr_eq(other, table)) {
            return Ok(self.reader(bound.clone()));
        }
        // A view sees none of the names around its use.
        let views = std::mem::take(&mut self.names.views);
        let own = Names { views, recursions: self.names.recursions, ..Names::new(view.tables.clone()) };
        let (names, levels) = (std::mem::replace(&mut self.names, own), std::mem::take(&mut self.levels));
        let bound = self.query(&view.query)?;
        let Names { views, recursions, .. } = std::mem::replace(&mut self.names, names);
        (self.names.views, self.names.recursions, self.levels) = (views, recursions, levels);

        let mut bound = self.share(bound, name, Reuse::IfNeeded)?;
        bound.entries.iter_mut().zip(table.schema().fields()).for_each(|(entry, it)| entry.name = it.name().clone());
        self.names.views.push((table.clone(), bound.clone()));
        Ok(self.reader(bound))
    }

    /// A subquery in FROM.
    pub(super) fn derived(&mut self, query: &Query) -> Result<Bound> {
        let is_alone = self.names.queries.is_empty();
        if let Some((_, bound)) = self.names.derived.iter().find(|(other, _)| is_alone && other == query) {
            return Ok(self.reader(bound.clone()));
        }
        let bound = self.query(query)?;
        let has = |test: &dyn Fn(&Tree) -> bool| bound.tree.any(&test);
        let is_worth_sharing = has(&|tree| matches!(tree.op, Op::Aggregate { .. }))
            && !has(&|tree| tree.op.exprs().into_iter().any(Expr::is_volatile));
        if !is_alone || !is_worth_sharing || !bound.tree.outer.is_empty() {
            return Ok(bound);
        }
        let bound = self.share(bound, "subquery", Reuse::IfNeeded)?;
        self.names.derived.push((query.clone(), bound.clone()));
        Ok(self.reader(bound))
    }
}
