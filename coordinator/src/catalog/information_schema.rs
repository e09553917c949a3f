//! The catalog as rows, for `information_schema` and for SHOW. DataFusion's builders give them their columns.

use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion_expr::information_schema::*;
use datafusion_expr::{ShowKind, TableSource, TableType};
use evenkeel_common::expr::OPTIONS;
use evenkeel_common::{Error, Result};

use super::{Catalog, NAMESPACE, routines};

pub const INFORMATION_SCHEMA: &str = "information_schema";

#[derive(Clone, Copy)]
enum Listing {
    Tables,
    Views,
    Columns,
    Settings,
    Schemata,
    Routines,
    Parameters,
}

const LISTINGS: [(&str, Listing); 7] = [
    ("tables", Listing::Tables),
    ("views", Listing::Views),
    ("columns", Listing::Columns),
    ("df_settings", Listing::Settings),
    ("schemata", Listing::Schemata),
    ("routines", Listing::Routines),
    ("parameters", Listing::Parameters),
];

/// A table of `information_schema`. A view may hold one, so its rows are made anew for each statement.
pub struct SystemTable {
    catalog: Weak<Catalog>,
    listing: Listing,
}

impl SystemTable {
    pub(super) fn new(catalog: &Arc<Catalog>, name: &str) -> Option<Self> {
        let (_, listing) = LISTINGS.into_iter().find(|(other, _)| other.eq_ignore_ascii_case(name))?;
        Some(Self { catalog: Arc::downgrade(catalog), listing })
    }

    pub async fn rows(&self) -> Result<RecordBatch> {
        self.catalog.upgrade().ok_or_else(|| Error::invalid("the session has ended"))?.list(self.listing).await
    }
}

impl TableSource for SystemTable {
    fn schema(&self) -> SchemaRef {
        Arc::new(match self.listing {
            Listing::Tables => tables_schema(),
            Listing::Views => views_schema(),
            Listing::Columns => columns_schema(ColumnsDetail::Full),
            Listing::Settings => df_settings_schema(true),
            Listing::Schemata => schemata_schema(),
            Listing::Routines => routines_schema(),
            Listing::Parameters => parameters_schema(),
        })
    }
}

impl Catalog {
    pub async fn show(self: &Arc<Self>, kind: &ShowKind) -> Result<RecordBatch> {
        let (catalog, public) = NAMESPACE;
        Ok(match kind {
            ShowKind::Tables => self.list(Listing::Tables).await?,
            ShowKind::Describe { schema } => columns_of([""; 3], schema, ColumnsDetail::Describe),
            ShowKind::Columns { table_ref: name, detail } => {
                let table =
                    self.open(name).await?.ok_or_else(|| Error::invalid(format!("table '{name}' not found")))?;
                columns_of([catalog, name.schema().unwrap_or(public), name.table()], &table.schema(), *detail)
            }
            ShowKind::CreateTable { table_ref: name } => {
                let (mut rows, schema) = (InformationSchemaViewBuilder::new(), name.schema().unwrap_or(public));
                rows.add_view(
                    catalog,
                    schema,
                    name.table(),
                    self.definition(name.table()).filter(|_| schema == public).as_ref(),
                );
                rows.finish()
            }
            ShowKind::Functions { filter } => routines::show(filter.as_deref())?,
            ShowKind::Variables { .. } => return Err(Error::internal("settings are shown by the session")),
        })
    }

    async fn list(&self, listing: Listing) -> Result<RecordBatch> {
        let (catalog, public) = NAMESPACE;
        Ok(match listing {
            Listing::Tables => {
                let mut rows = InformationSchemaTablesBuilder::new();
                for name in self.table_names() {
                    rows.add_table(catalog, public, &name, self.type_of(&name));
                }
                LISTINGS
                    .iter()
                    .for_each(|(name, _)| rows.add_table(catalog, INFORMATION_SCHEMA, name, TableType::View));
                rows.finish()
            }
            Listing::Views => {
                let mut rows = InformationSchemaViewBuilder::new();
                self.table_names()
                    .iter()
                    .for_each(|name| rows.add_view(catalog, public, name, self.definition(name).as_ref()));
                rows.finish()
            }
            Listing::Columns => {
                let mut rows = InformationSchemaColumnsBuilder::new(ColumnsDetail::Full);
                for name in self.table_names() {
                    let Some(table) = self.table(&name).await? else { continue };
                    for (at, field) in table.schema().fields().iter().enumerate() {
                        rows.add_column(catalog, public, &name, at, field);
                    }
                }
                rows.finish()
            }
            Listing::Settings => {
                let (mut rows, mut settings) = (InformationSchemaDfSettingsBuilder::new(true), OPTIONS.entries());
                settings.sort_by(|a, b| a.key.cmp(&b.key));
                settings.into_iter().for_each(|setting| rows.add_setting(setting));
                rows.finish()
            }
            Listing::Schemata => {
                let mut rows = InformationSchemataBuilder::new();
                rows.add_schemata(catalog, public, None);
                rows.finish()?
            }
            Listing::Routines => routines::routines(),
            Listing::Parameters => routines::parameters(),
        })
    }
}

fn columns_of([catalog, schema, table]: [&str; 3], columns: &Schema, detail: ColumnsDetail) -> RecordBatch {
    let mut rows = InformationSchemaColumnsBuilder::new(detail);
    columns.fields().iter().enumerate().for_each(|(at, field)| rows.add_column(catalog, schema, table, at, field));
    rows.finish()
}
