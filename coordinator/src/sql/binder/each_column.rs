//! `COLUMNS(...)`, which repeats the expression around it for each of some columns.

use std::ops::ControlFlow;

use arrow::array::StringArray;
use arrow::compute::regexp_is_match_scalar;
use datafusion_common::{Result, TableReference, plan_err};
use sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Query, VisitMut, VisitorMut,
    visit_expressions,
};

use super::functions::name_of;
use super::{Binder, Item, refuse};

/// Visits the calls of COLUMNS that are not a subquery's.
struct Calls<F> {
    subqueries: usize,
    visit: F,
}

impl<F: FnMut(&mut Expr)> VisitorMut for Calls<F> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.subqueries += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.subqueries -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, part: &mut Expr) -> ControlFlow<()> {
        if self.subqueries == 0 && is_columns(part) {
            (self.visit)(part);
        }
        ControlFlow::Continue(())
    }
}

fn is_columns(syntax: &Expr) -> bool {
    matches!(syntax, Expr::Function(call) if name_of(call) == "columns" && call.args != FunctionArguments::None)
}

fn with_calls(mut syntax: Expr, visit: impl FnMut(&mut Expr)) -> Expr {
    let _ = VisitMut::visit(&mut syntax, &mut Calls { subqueries: 0, visit });
    syntax
}

impl Binder<'_> {
    /// The expression for each column, with that column's name. None if it does not call COLUMNS.
    pub(super) fn for_each_column(&mut self, syntax: &Expr) -> Result<Option<Vec<(String, Expr)>>> {
        // Few expressions do, and the others are spared a copy.
        let stop_at_call =
            |part: &Expr| if is_columns(part) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        if visit_expressions(syntax, stop_at_call).is_continue() {
            return Ok(None);
        }
        let mut calls = Vec::new();
        let syntax = with_calls(syntax.clone(), |call| calls.push(call.clone()));
        let Some(first @ Expr::Function(call)) = calls.first() else { return Ok(None) };
        refuse([(calls.iter().any(|other| other != first), "more than one set of COLUMNS in an expression")])?;
        let repeated = |Item { table, name, .. }| {
            let parts = Option::iter(&table).flat_map(TableReference::to_vec).chain([String::clone(&name)]);
            let column = match Vec::from_iter(parts.map(|part| Ident::with_quote('"', part))) {
                parts if parts.len() == 1 => Expr::Identifier(parts[0].clone()),
                parts => Expr::CompoundIdentifier(parts),
            };
            (name, with_calls(syntax.clone(), |call| *call = column.clone()))
        };
        Ok(Some(self.chosen_columns(call)?.into_iter().map(repeated).collect()))
    }

    fn chosen_columns(&mut self, call: &Function) -> Result<Vec<Item>> {
        let argument = match call {
            Function { args: FunctionArguments::List(list), filter: None, over: None, .. }
                if let ([FunctionArg::Unnamed(argument)], [], None, []) =
                    (&list.args[..], &list.clauses[..], list.duplicate_treatment, &call.within_group[..]) =>
            {
                Some(argument)
            }
            _ => None,
        };
        match argument {
            Some(FunctionArgExpr::Wildcard) => self.all_columns(None),
            Some(FunctionArgExpr::WildcardWithOptions(options)) => {
                let changes_columns = options.opt_replace.is_some() || options.opt_rename.is_some();
                refuse([(changes_columns, "REPLACE or RENAME in COLUMNS")])?;
                self.wildcard(None, options)
            }
            Some(FunctionArgExpr::Expr(Expr::Value(value)))
                if let Some(pattern) = value.value.clone().into_string() =>
            {
                let mut items = self.all_columns(None)?;
                let names = StringArray::from_iter_values(items.iter().map(|item| &item.name));
                let matches = regexp_is_match_scalar(&names, &pattern, None)?;
                let mut matches = matches.values().iter();
                items.retain(|_| matches.next() == Some(true));
                if items.is_empty() { plan_err!("no column's name matches '{pattern}'") } else { Ok(items) }
            }
            _ => plan_err!("COLUMNS takes *, * EXCLUDE (names) or a regular expression"),
        }
    }
}
