//! `list_transform` and `list_filter`. Each is a subquery that unnests the list and gathers its items again, so a lambda's
//! body may be any expression.

use std::ops::ControlFlow;

use datafusion_common::{Result, plan_err};
use evenkeel_common::expr::quoted;
use sqlparser::ast::{self, Function, FunctionArg, FunctionArgExpr, FunctionArguments, visit_expressions_mut};

use crate::sql::binder::expression::Symbols;
use crate::sql::binder::normalized;
use crate::sql::binder::syntax::expression;
use crate::sql::tokens::INTERNAL_QUOTE;

impl Symbols<'_, '_> {
    /// The parser has been given a lambda as two arguments: its parameter and its body.
    pub(super) fn lambda(&mut self, name: &str, call: &Function) -> Result<ast::Expr> {
        use FunctionArg::Unnamed;
        use FunctionArgExpr::Expr;
        let arguments = if let FunctionArguments::List(list) = &call.args { &list.args[..] } else { &[] };
        let (list, item, body) = match arguments {
            [Unnamed(Expr(list)), Unnamed(Expr(ast::Expr::Identifier(item))), Unnamed(Expr(body))]
                if item.quote_style == Some(INTERNAL_QUOTE) && call.over.is_none() && call.filter.is_none() =>
            {
                (list, quoted(&normalized(item)), body)
            }
            _ => return plan_err!("{name} takes a list and a lambda of one parameter, as in {name}(l, x -> x > 1)"),
        };
        let (value, test) = if name.ends_with("filter") { (&*item, "where $2") } else { ("$2", "") };
        let mut query = expression(&format!(
            r#"case when $1 is not null then coalesce((select array_agg({value} order by "item number") from
                (select unnest($1) as {item}, unnest(range(array_length($1)::bigint)) as "item number") {test}), []) end"#
        ))?;
        let _ = visit_expressions_mut(&mut query, |part| {
            if let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(number), .. }) = part {
                *part = ast::Expr::Nested(Box::new(if number == "$1" { list } else { body }.clone()));
            }
            ControlFlow::<()>::Continue(())
        });
        self.bind_under(format!("{name}({list})"), &query)
    }
}
