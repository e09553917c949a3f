//! The column that an outer join is made USING.
//!
//! It has whichever side's value there is. DataFusion takes the left's for its bare name, and for `*` that of the table
//! whose name sorts first.

use std::ops::ControlFlow;

use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Ident, JoinConstraint, JoinOperator, Query, ReplaceSelectElement, ReplaceSelectItem, Select, SelectItem,
    SetExpr, TableFactor, TableWithJoins, VisitMut, VisitorMut, WildcardAdditionalOptions,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use evenkeel_common::{Error, Result};

pub fn merge_using_columns(statement: &mut Statement) -> Result<()> {
    match statement {
        Statement::Statement(statement) => {
            VisitMut::visit(&mut **statement, &mut Queries).break_value().map_or(Ok(()), Err)
        }
        Statement::Explain(explain) => merge_using_columns(&mut explain.statement),
        _ => Ok(()),
    }
}

struct Queries;

impl VisitorMut for Queries {
    type Break = Error;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        amend_body(&mut query.body, &mut query.order_by).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

fn amend_body(body: &mut SetExpr, order_by: &mut Option<ast::OrderBy>) -> Result<()> {
    let select = match body {
        SetExpr::Select(select) => select,
        SetExpr::SetOperation { left, right, .. } => {
            return amend_body(left, &mut None).and(amend_body(right, &mut None));
        }
        _ => return Ok(()),
    };
    let mut tables = Vec::new();
    select.from.iter().for_each(|from| list_tables(from, &mut tables));
    if !tables.iter().any(|table| table.join.is_outer && table.join.matches_names()) {
        return Ok(());
    }
    let (mut names, mut shown) = (Names { merged: merged_columns(&tables)?, depth: 0 }, Vec::new());
    for mut item in std::mem::take(&mut select.projection) {
        if let SelectItem::UnnamedExpr(ast::Expr::Identifier(name)) = &item
            && names.merged.iter().any(|merged| same(name, &merged.name))
        {
            item = SelectItem::ExprWithAlias { expr: ast::Expr::Identifier(name.clone()), alias: name.clone() };
        }
        let _ = item.visit(&mut names);
        if let SelectItem::ExprWithAlias { alias, .. } = &item {
            shown.push(alias.clone());
        }
        if let SelectItem::Wildcard(options) = &item {
            select.projection.extend(table_by_table(options, &tables, &names.merged)?);
            shown.extend(names.merged.iter().map(|merged| merged.name.clone()));
        } else {
            select.projection.push(item);
        }
    }
    let Select { from, selection, group_by, having, qualify, named_window, distinct, .. } = &mut **select;
    for from in from {
        // Before the join that merges it, a name is still one table's.
        let first = from.joins.iter().position(|join| Joining::by(&join.join_operator).merges()).unwrap_or(0);
        from.joins[first..].iter_mut().for_each(|join| _ = join.visit(&mut names));
    }
    let _ = (selection.visit(&mut names), group_by.visit(&mut names), having.visit(&mut names));
    let _ = (qualify.visit(&mut names), named_window.visit(&mut names), distinct.visit(&mut names));
    // In ORDER BY, a name means a column of the result if there is one.
    names.merged.retain(|merged| !shown.iter().any(|other| same(&merged.name, other)));
    let _ = order_by.visit(&mut names);
    Ok(())
}

/// How a table is joined to those before it.
#[derive(Default)]
struct Joining {
    is_outer: bool,
    keeps_right: bool,
    is_natural: bool,
    /// Such as a semi join, which does not give both sides' columns.
    is_unusual: bool,
    using: Vec<Ident>,
}

impl Joining {
    fn by(operator: &JoinOperator) -> Self {
        use JoinOperator::{CrossJoin, FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
        let (is_outer, keeps_right, constraint) = match operator {
            FullOuter(constraint) | Right(constraint) | RightOuter(constraint) => (true, true, constraint),
            Left(constraint) | LeftOuter(constraint) => (true, false, constraint),
            Join(constraint) | Inner(constraint) | CrossJoin(constraint) => (false, false, constraint),
            _ => return Self { is_unusual: true, ..Self::default() },
        };
        let columns = if let JoinConstraint::Using(columns) = constraint { &columns[..] } else { &[] };
        let using = columns.iter().filter_map(|column| column.0.last()?.as_ident()).map(as_read).collect();
        Self { is_outer, keeps_right, is_natural: *constraint == JoinConstraint::Natural, is_unusual: false, using }
    }

    fn matches_names(&self) -> bool {
        self.is_natural || !self.using.is_empty()
    }

    fn merges(&self) -> bool {
        self.keeps_right && self.matches_names()
    }
}

struct Table {
    /// With its quotes, so that it stays a name when it is parsed again.
    name: Option<String>,
    /// Whether it is joins in parentheses, whose tables come next.
    is_group: bool,
    join: Joining,
    /// The name of the join's left side, if that is one table.
    left: Option<String>,
}

fn list_tables(from: &TableWithJoins, tables: &mut Vec<Table>) {
    let joined = from.joins.iter().map(|join| (&join.relation, Joining::by(&join.join_operator)));
    for (at, (factor, join)) in [(&from.relation, Joining::default())].into_iter().chain(joined).enumerate() {
        let group =
            if let TableFactor::NestedJoin { table_with_joins, .. } = factor { Some(table_with_joins) } else { None };
        let left = name_of(&from.relation).filter(|_| at == 1);
        tables.push(Table { name: name_of(factor), is_group: group.is_some(), join, left });
        group.into_iter().for_each(|group| list_tables(group, tables));
    }
}

fn name_of(table: &TableFactor) -> Option<String> {
    match table {
        TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::Function { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. } => Some(alias.name.to_string()),
        TableFactor::Table { name, args: None, .. } => Some(name.to_string()),
        _ => None,
    }
}

fn unsupported(what: &str) -> Error {
    Error::invalid(format!("{what} is not supported; write the join with ON"))
}

struct Merged {
    name: Ident,
    value: ast::Expr,
    /// The place of the join's right side among the tables.
    right: usize,
}

fn merged_columns(tables: &[Table]) -> Result<Vec<Merged>> {
    let mut merged: Vec<Merged> = Vec::new();
    for (at, Table { name: right, join, left, .. }) in tables.iter().enumerate() {
        if join.is_natural && (join.keeps_right || !merged.is_empty()) {
            return Err(unsupported("NATURAL with a RIGHT or FULL JOIN"));
        }
        for name in &join.using {
            if merged.iter().any(|other| same(name, &other.name)) {
                return Err(unsupported(&format!("USING ({name}) again after a RIGHT or FULL JOIN")));
            }
            if join.keeps_right {
                let unnamed = || unsupported("USING with a RIGHT or FULL JOIN of a table without a name");
                let (left, right) = (left.as_ref().map(|left| format!("{left}.")), right.as_ref().ok_or_else(unnamed)?);
                let either = format!("coalesce({}{name}, {right}.{name})", left.unwrap_or_default());
                let value = parser(&either)?.parse_expr().map_err(Error::invalid)?;
                merged.push(Merged { name: name.clone(), value, right: at });
            }
        }
    }
    Ok(merged)
}

/// `*` as each table's own columns, less those that it is joined USING.
fn table_by_table(options: &WildcardAdditionalOptions, tables: &[Table], merged: &[Merged]) -> Result<Vec<SelectItem>> {
    let refusal = |what: &str| unsupported(&format!("beside an outer join by columns' names, * {what}"));
    if options.opt_exclude.is_some() || options.opt_except.is_some() {
        return Err(refusal("with EXCLUDE or EXCEPT"));
    }
    if tables.iter().any(|table| table.join.is_natural || table.join.is_unusual) {
        return Err(refusal("with a NATURAL, semi, anti or as-of join"));
    }
    let own_columns = |(at, Table { name, join, .. }): (usize, &Table)| -> Result<SelectItem> {
        let name = name.as_ref().ok_or_else(|| refusal("of a table without a name"))?;
        let using = Vec::from_iter(join.using.iter().map(Ident::to_string)).join(", ");
        let text = if using.is_empty() { format!("{name}.*") } else { format!("{name}.* EXCLUDE ({using})") };
        let mut item = parser(&text)?.parse_select_item().map_err(Error::invalid)?;
        // A name that the table lacks replaces nothing, and the first of two wins.
        let mut items = options.opt_replace.clone().map(|replace| replace.items).unwrap_or_default();
        for Merged { name, value, .. } in merged.iter().filter(|merged| at < merged.right) {
            items.push(Box::new(ReplaceSelectElement {
                expr: value.clone(),
                column_name: name.clone(),
                as_keyword: true,
            }));
        }
        if let SelectItem::QualifiedWildcard(_, own) = &mut item {
            let opt_replace = (!items.is_empty()).then_some(ReplaceSelectItem { items });
            *own = WildcardAdditionalOptions { opt_exclude: own.opt_exclude.take(), opt_replace, ..options.clone() };
        }
        Ok(item)
    };
    let has_columns = |(_, table): &(usize, &Table)| !table.is_group || table.join.matches_names();
    tables.iter().enumerate().filter(has_columns).map(own_columns).collect()
}

fn parser(text: &str) -> Result<Parser<'static>> {
    Parser::new(&GenericDialect).try_with_sql(text).map_err(Error::invalid)
}

/// EXCLUDE and REPLACE take a name letter for letter.
fn as_read(name: &Ident) -> Ident {
    Ident::with_quote(
        '"',
        if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() },
    )
}

fn same(a: &Ident, b: &Ident) -> bool {
    as_read(a).value == as_read(b).value
}

/// Replaces bare names, except in subqueries, which have their own.
struct Names {
    merged: Vec<Merged>,
    depth: usize,
}

impl VisitorMut for Names {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        if let (ast::Expr::Identifier(name), 0) = (&*expr, self.depth)
            && let Some(merged) = self.merged.iter().find(|merged| same(name, &merged.name))
        {
            *expr = merged.value.clone();
        }
        ControlFlow::Continue(())
    }
}
