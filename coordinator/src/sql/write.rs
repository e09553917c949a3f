//! CREATE TABLE and INSERT, reduced to what is honoured of them.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion_common::{Result, TableReference, not_impl_err, plan_err};
use datafusion_sql::planner::object_name_to_table_reference;
use sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use sqlparser::ast::{self, ColumnDef, ColumnOption, HiveDistributionStyle, Query};

use super::binder::{column_type, normalized, refuse};
use crate::catalog::IfExists;

pub struct CreateTable {
    pub name: TableReference,
    pub if_exists: IfExists,
    pub is_temporary: bool,
    /// With a query, they are the names and types of its first columns.
    pub columns: Vec<Field>,
    pub partition_by: Vec<String>,
    pub query: Option<Arc<Query>>,
}

pub struct Insert {
    pub name: TableReference,
    /// The columns that the query's go to. If there are none, they are all of them.
    pub columns: Vec<String>,
    pub query: Arc<Query>,
}

fn column(ColumnDef { name, data_type, options }: &ColumnDef) -> Result<Field> {
    let mut options = options.iter().map(|it| &it.option);
    let is_nullable = !options.clone().any(|option| *option == ColumnOption::NotNull);
    match options.find(|option| !matches!(option, ColumnOption::Null | ColumnOption::NotNull)) {
        Some(option) => not_impl_err!("{option} on a column is not supported; of the constraints, NOT NULL is"),
        None => Ok(Field::new(normalized(name), column_type(data_type)?, is_nullable)),
    }
}

fn names(list: &ast::Expr) -> Result<Vec<String>> {
    match list {
        ast::Expr::Identifier(name) => Ok(vec![normalized(name)]),
        ast::Expr::Nested(inner) => names(inner),
        ast::Expr::Tuple(all) => Ok(all.iter().map(names).collect::<Result<Vec<_>>>()?.concat()),
        other => plan_err!("a table is partitioned by columns, and not by {other}"),
    }
}

impl CreateTable {
    pub fn of(mut create: ast::CreateTable) -> Result<Self> {
        use std::mem::take;
        let mut columns = take(&mut create.columns).iter().map(column).collect::<Result<Vec<_>>>()?;
        let mut partition_by = create.partition_by.take().map_or(Ok(Vec::new()), |list| names(&list))?;
        if let HiveDistributionStyle::PARTITIONED { columns: keys } = &create.hive_distribution {
            partition_by.extend(keys.iter().map(|key| normalized(&key.name)));
            let typed = keys.iter().filter(|key| key.data_type != ast::DataType::Unspecified && create.query.is_none());
            columns.extend(typed.map(column).collect::<Result<Vec<_>>>()?);
            create.hive_distribution = HiveDistributionStyle::NONE;
        }
        create.hive_formats.take_if(|formats| *formats == Default::default());
        let table = Self {
            name: object_name_to_table_reference(create.name.clone(), true)?,
            if_exists: IfExists::of(take(&mut create.or_replace), take(&mut create.if_not_exists)),
            is_temporary: take(&mut create.temporary),
            columns,
            partition_by,
            query: create.query.take().map(Arc::from),
        };
        // Whatever is left would not be honoured.
        let bare = CreateTableBuilder::new(create.name.clone()).build();
        if create != bare {
            let left = create.to_string();
            return not_impl_err!(
                "this is not supported: {}",
                left.strip_prefix(bare.to_string().trim_end_matches("()")).unwrap_or(&left)
            );
        }
        refuse([(table.columns.is_empty() && table.query.is_none(), "a table without columns")])?;
        Ok(table)
    }
}

impl Insert {
    pub fn of(insert: ast::Insert) -> Result<Self> {
        let ast::Insert {
            // These change nothing in the result.
            insert_token: _,
            optimizer_hints: _,
            into: _,
            has_table_keyword: _,
            table_alias: _,
            priority: _,
            table: ast::TableObject::TableName(name),
            columns,
            source: Some(query),
            or,
            ignore,
            overwrite,
            assignments,
            partitioned,
            after_columns,
            on,
            returning,
            output,
            replace_into,
            insert_alias,
            settings,
            format_clause,
            multi_table_insert_type: None,
            multi_table_into_clauses: _,
            multi_table_when_clauses: _,
            multi_table_else_clause: _,
        } = insert
        else {
            return not_impl_err!("INSERT takes one table, and VALUES or a query");
        };
        refuse([
            (
                or.is_some() || ignore || on.is_some() || replace_into || insert_alias.is_some(),
                "an INSERT that resolves conflicts",
            ),
            (overwrite, "INSERT OVERWRITE"),
            (partitioned.is_some() || !after_columns.is_empty(), "PARTITION in an INSERT"),
            (returning.is_some() || output.is_some(), "RETURNING"),
            (
                !assignments.is_empty() || settings.is_some() || format_clause.is_some(),
                "SET, SETTINGS or FORMAT in an INSERT",
            ),
        ])?;
        let column = |name: ast::ObjectName| Ok(object_name_to_table_reference(name, true)?.to_string());
        let columns = columns.into_iter().map(column).collect::<Result<_>>()?;
        Ok(Self { name: object_name_to_table_reference(name, true)?, columns, query: query.into() })
    }
}
