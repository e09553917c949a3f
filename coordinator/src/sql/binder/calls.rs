//! The clauses that a call may have, its window among them.

use datafusion_common::Result;
use datafusion_common::plan_err;
use datafusion_expr::lit;
use evenkeel_common::expr::FUNCTIONS;
use evenkeel_common::expr::functions::markers::EXCLUDING;
use sqlparser::ast::{
    self, DuplicateTreatment, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments,
    NamedWindowDefinition, NamedWindowExpr, NullTreatment, WindowSpec, WindowType,
};

use super::expression::Symbols;
use super::functions::name_of;
use super::{Binder, normalized, refuse};
use crate::sql::tokens::INTERNAL_QUOTE;

impl Binder<'_> {
    pub(super) fn define_windows(&mut self, definitions: &[NamedWindowDefinition]) -> Result<()> {
        for NamedWindowDefinition(name, definition) in definitions {
            let window = self.spelt_out(match definition {
                NamedWindowExpr::NamedWindow(other) => WindowType::NamedWindow(other.clone()),
                NamedWindowExpr::WindowSpec(window) => WindowType::WindowSpec(window.clone()),
            })?;
            if self.level().windows.insert(normalized(name), window).is_some() {
                return plan_err!("window '{}' is defined twice", name.value);
            }
        }
        Ok(())
    }

    /// A window, with the clauses of the one that it names.
    fn spelt_out(&mut self, window: WindowType) -> Result<WindowSpec> {
        let (name, own) = match window {
            WindowType::NamedWindow(name) => (name, None),
            WindowType::WindowSpec(own) => match own.window_name.clone() {
                Some(name) => (name, Some(own)),
                None => return Ok(own),
            },
        };
        let Some(mut base) = self.level().windows.get(&normalized(&name)).cloned() else {
            return plan_err!("window '{}' is not defined", name.value);
        };
        let Some(WindowSpec { window_name: _, partition_by, order_by, window_frame }) = own else { return Ok(base) };
        let has_own_order = order_by.iter().any(|key| exclusion(&key.expr).is_none());
        if !partition_by.is_empty()
            || (has_own_order && !base.order_by.is_empty())
            || (window_frame.is_some() && base.window_frame.is_some())
        {
            return plan_err!("a window can only add an order or a frame to window '{}'", name.value);
        }
        base.order_by.extend(order_by);
        Ok(WindowSpec { window_frame: window_frame.or(base.window_frame.take()), ..base })
    }
}

/// The words after a frame's EXCLUDE, which the parser has been given as the last key of the order.
fn exclusion(key: &ast::Expr) -> Option<&str> {
    match key {
        ast::Expr::Identifier(words) if words.quote_style == Some(INTERNAL_QUOTE) => Some(&words.value),
        _ => None,
    }
}

impl Symbols<'_, '_> {
    /// Refuses the clauses that DataFusion would drop from this kind of call, and spells its window out.
    pub fn check_call(&mut self, call: &mut Function) -> Result<()> {
        let (name, is_aggregate) = (name_of(call), self.binder.is_aggregate(call));
        let is_scalar = self.binder.is_function(call) || name.starts_with("unnest");
        let Function { name: _, uses_odbc_syntax: _, parameters, args, within_group, filter, null_treatment, over } =
            call;
        let (mut is_distinct, mut is_ordered, mut nulls) = (false, !within_group.is_empty(), *null_treatment);
        if let FunctionArguments::List(ast::FunctionArgumentList { duplicate_treatment, args, clauses }) = args {
            is_distinct = *duplicate_treatment == Some(DuplicateTreatment::Distinct);
            for clause in clauses {
                match clause {
                    FunctionArgumentClause::OrderBy(_) => is_ordered = true,
                    FunctionArgumentClause::IgnoreOrRespectNulls(treatment) => nulls = Some(*treatment),
                    other => refuse([(true, &format!("{other} in a call"))])?,
                }
            }
            for argument in args {
                if let FunctionArg::ExprNamed { name: ast::Expr::Identifier(name), arg, operator } = argument {
                    *argument = FunctionArg::Named { name: name.clone(), arg: arg.clone(), operator: operator.clone() };
                }
                let (FunctionArg::Unnamed(value)
                | FunctionArg::Named { arg: value, .. }
                | FunctionArg::ExprNamed { arg: value, .. }) = argument;
                let is_plain = matches!(value, FunctionArgExpr::Expr(_))
                    || (*value == FunctionArgExpr::Wildcard && name == "count" && !is_distinct);
                refuse([(!is_plain, &format!("{value} as an argument of this call"))])?;
            }
        }
        let picks_a_row = matches!(&*name, "first_value" | "last_value" | "nth_value" | "lag" | "lead");
        let aggregates = !is_scalar && FUNCTIONS.aggregate.contains_key(&name) && (is_aggregate || !picks_a_row);
        let takes_nulls = is_aggregate || picks_a_row || name == "array_agg";
        refuse([
            (*parameters != FunctionArguments::None, &format!("a second list of arguments for {name}")),
            (matches!(args, FunctionArguments::Subquery(_)), &format!("{name}(query)")),
            (over.is_some() && is_scalar, &format!("OVER with {name}")),
            (filter.is_some() && !aggregates, &format!("FILTER with {name}")),
            (is_distinct && !aggregates, &format!("DISTINCT with {name}")),
            (is_ordered && !aggregates, &format!("ORDER BY with {name}")),
            (nulls == Some(NullTreatment::IgnoreNulls) && !takes_nulls, &format!("IGNORE NULLS with {name}")),
        ])?;

        if let Some(window) = over.take() {
            let mut window = self.binder.spelt_out(window)?;
            if let Some(key) = window.order_by.pop_if(|key| exclusion(&key.expr).is_some()) {
                let words = exclusion(&key.expr).unwrap_or_default();
                window.partition_by.push(self.symbol(format!("EXCLUDE {words}"), EXCLUDING.call([lit(words)])));
            }
            *over = Some(WindowType::WindowSpec(window));
        }
        self.binder.level().aggregate_depth += usize::from(is_aggregate);
        Ok(())
    }
}
