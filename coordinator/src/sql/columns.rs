//! The columns of one statement. Each has an id, which expressions carry at the end of its name.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion_common::Result;
use datafusion_common::{Column, ExprSchema, internal_datafusion_err};
use datafusion_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, ident};
use evenkeel_common::plan::Shape;
use evenkeel_storage::table::{ColumnStatistics, Sample};

use crate::catalog::Table;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Col(usize);

pub type ColSet = BTreeSet<Col>;

impl Col {
    pub fn named(column: &Column) -> Option<Self> {
        column.name.rsplit_once('#')?.1.parse().ok().map(Self)
    }

    /// The column that `expr` is, if it is no more than that.
    pub fn of(expr: &Expr) -> Option<Self> {
        expr.try_as_col().and_then(Self::named)
    }

    pub fn read_by(expr: &Expr) -> ColSet {
        expr.column_refs().into_iter().filter_map(Self::named).collect()
    }
}

/// Where a column's statistics come from.
#[derive(Debug)]
pub enum Origin {
    Table(Table, usize),
    /// It has the values of another column.
    Copy(Col),
    /// It has the values of all these columns.
    Union(Vec<Col>),
    /// It has no more different values than another column.
    Function(Col),
    /// It has about this many different values at most.
    Few(f64),
    Unknown,
}

/// The small constant integer that `expr` is a remainder by.
fn divisor_of(expr: &Expr) -> Option<f64> {
    let Expr::BinaryExpr(BinaryExpr { op: Operator::Modulo, right, .. }) = expr else { return None };
    let divisor = right.as_literal().filter(|divisor| divisor.data_type().is_integer())?;
    f64::try_from(divisor.cast_to(&DataType::Float64).ok()?).ok().filter(|divisor| (1.0..1e5).contains(divisor))
}

/// A guess at the bytes in a value.
pub fn width_of(data_type: &DataType) -> f64 {
    data_type.primitive_width().unwrap_or(32) as f64
}

#[derive(Debug, Default)]
pub struct Columns(Vec<(FieldRef, Origin, OnceLock<ColumnStatistics>)>);

impl Columns {
    pub fn add(&mut self, name: &str, data_type: &DataType, origin: Origin) -> Col {
        let field = Field::new(format!("{name}#{}", self.0.len()), data_type.clone(), true);
        self.0.push((Arc::new(field), origin, OnceLock::new()));
        Col(self.0.len() - 1)
    }

    /// A new column for the values of `column`.
    pub fn copy(&mut self, column: Col) -> Col {
        let field = self.field(column).clone();
        let name = field.name().rsplit_once('#').map_or("", |(name, _)| name);
        self.add(name, field.data_type(), Origin::Copy(column))
    }

    /// A new column for the values of `expr`.
    pub fn computed(&mut self, name: &str, expr: &Expr) -> Result<Col> {
        let origin = match (expr, Vec::from_iter(Col::read_by(expr)).as_slice()) {
            (Expr::AggregateFunction(_), _) => Origin::Unknown,
            (Expr::Cast(Cast { expr, field }), [only])
                if Col::of(expr).is_some()
                    && *field.data_type() == DataType::Int64
                    && self.data_type(*only).is_integer() =>
            {
                Origin::Copy(*only)
            }
            (_, []) if !expr.is_volatile() => Origin::Few(1.0),
            _ if let Some(divisor) = divisor_of(expr) => Origin::Few(divisor),
            (_, [only]) => Origin::Function(*only),
            _ => Origin::Unknown,
        };
        Ok(self.add(name, &expr.get_type(self)?, origin))
    }

    /// The same, named as the column that `expr` is, or after the operation that it ends with.
    pub fn named_after(&mut self, expr: &Expr) -> Result<Col> {
        match (Col::of(expr), expr) {
            (Some(column), _) => Ok(self.copy(column)),
            (_, Expr::ScalarFunction(call)) => self.computed(call.name(), expr),
            _ => self.computed("value", expr),
        }
    }

    pub fn field(&self, column: Col) -> &FieldRef {
        &self.0[column.0].0
    }

    pub fn data_type(&self, column: Col) -> &DataType {
        self.field(column).data_type()
    }

    pub fn expr(&self, column: Col) -> Expr {
        ident(self.field(column).name())
    }

    pub fn exprs(&self, columns: &[Col]) -> Vec<Expr> {
        columns.iter().map(|column| self.expr(*column)).collect()
    }

    /// Each column, defined as itself.
    pub fn unchanged(&self, columns: &[Col]) -> Vec<(Col, Expr)> {
        columns.iter().map(|column| (*column, self.expr(*column))).collect()
    }

    /// `column`, cast to `to` if it is of another type.
    pub fn expr_as(&self, column: Col, to: &DataType) -> Expr {
        let expr = self.expr(column);
        if self.data_type(column) == to { expr } else { Expr::Cast(Cast::new(Box::new(expr), to.clone())) }
    }

    pub fn shape(&self, columns: &[Col]) -> Shape {
        Shape(Arc::new(Schema::new(columns.iter().map(|column| self.field(*column).clone()).collect::<Vec<_>>())))
    }

    /// A guess at the bytes in a row of these columns.
    pub fn width<'a>(&self, columns: impl IntoIterator<Item = &'a Col>) -> f64 {
        columns.into_iter().map(|column| width_of(self.data_type(*column))).sum()
    }

    /// The statistics of a column before any filter. They may take a sample, so they are found only when asked for.
    pub fn statistics(&self, column: Col) -> ColumnStatistics {
        let (_, origin, statistics) = &self.0[column.0];
        *statistics.get_or_init(|| match origin {
            Origin::Table(table, column) => table.statistics(*column),
            Origin::Copy(other) => self.statistics(*other),
            Origin::Union(all) => {
                let (distinct, ranges): (Vec<_>, Vec<_>) =
                    all.iter().map(|one| self.statistics(*one)).map(|it| (it.distinct, it.range)).unzip();
                let add = |a: f64, b: f64| if a.min(b) == 1.0 { a + b } else { a.max(b) };
                ColumnStatistics {
                    distinct: reduce_known(distinct, add),
                    range: reduce_known(ranges, |a, b| (a.0.min(b.0), a.1.max(b.1))),
                }
            }
            Origin::Function(other) => ColumnStatistics { range: None, ..self.statistics(*other) },
            Origin::Few(values) => ColumnStatistics { distinct: Some(*values), ..ColumnStatistics::default() },
            Origin::Unknown => ColumnStatistics::default(),
        })
    }

    /// Bounds that every value of a column is certain to lie within.
    pub fn integer_bounds(&self, column: Col) -> Option<(i64, i64)> {
        match &self.0[column.0].1 {
            Origin::Table(table, column) => table.integer_bounds(*column),
            Origin::Copy(other) => self.integer_bounds(*other),
            Origin::Union(all) => {
                let bounds =
                    |one: &Col| self.integer_bounds(*one).filter(|_| self.data_type(*one) == self.data_type(column));
                reduce_known(all.iter().map(bounds), |a, b| (a.0.min(b.0), a.1.max(b.1)))
            }
            Origin::Function(_) | Origin::Few(_) | Origin::Unknown => None,
        }
    }

    /// The rows of the table that a column comes from.
    pub fn table_rows(&self, column: Col) -> Option<f64> {
        match &self.0[column.0].1 {
            Origin::Table(table, _) => Some(table.rows()),
            Origin::Copy(other) | Origin::Function(other) => self.table_rows(*other),
            Origin::Union(all) => all.iter().map(|one| self.table_rows(*one)).sum(),
            Origin::Few(_) | Origin::Unknown => None,
        }
    }

    /// The sample of a table's column, and whether it has all the table's rows.
    pub fn sample(&self, column: Col) -> Option<(&Sample, bool)> {
        let Origin::Table(table, field) = &self.0[column.0].1 else { return None };
        let sample = table.sample(*field)?;
        Some((sample, sample.values().is_some_and(|values| values.len() as f64 == table.rows())))
    }
}

/// None unless all are known.
fn reduce_known<T>(items: impl IntoIterator<Item = Option<T>>, combine: impl Fn(T, T) -> T) -> Option<T> {
    items.into_iter().reduce(|a, b| Some(combine(a?, b?)))?
}

impl ExprSchema for Columns {
    fn field_from_column(&self, column: &Column) -> Result<&FieldRef> {
        Col::named(column)
            .map(|column| self.field(column))
            .ok_or_else(|| internal_datafusion_err!("{column} is not bound"))
    }
}
