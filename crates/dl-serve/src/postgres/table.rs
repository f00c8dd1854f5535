//! The module `SQLTable`. Values are always bound parameters, and names are always quoted.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use dripline::{Endpoint, Error, Keys, Limits, Result};
use futures_util::TryStreamExt;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio_postgres::{Statement, Transaction};

use super::{
    database::{Connection, Database, is_outage, step},
    parameter::Parameter,
};
use crate::{Host, attributes::Attributes};

/// The most rows that `do_select` returns.
const MAX_SELECTED_ROWS: usize = 100_000;

/// The values to insert, by column.
pub(super) type Row = BTreeMap<String, Value>;

pub(super) struct Table {
    /// The quoted name, with its schema if it has one.
    name: String,
    required: Vec<Column>,
    optional: Vec<Column>,
    defaults: Row,
    returned: Vec<String>,
}

struct Column {
    name: String,
    payload_key: String,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "each item must be a name, or {column: NAME, payload_key: KEY}")]
enum ColumnEntry {
    Name(String),
    Renamed { column: String, payload_key: String },
}

/// The arguments of `do_select`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Selection {
    return_cols: Vec<String>,
    where_eq_dict: Row,
    where_lt_dict: Row,
    where_gt_dict: Row,
}

pub(crate) fn sql_table(keys: &Keys, host: &mut Host) -> Result<Endpoint> {
    let database: Database = host.resource(keys, "PostgresSensorLogger")?;
    let shared = Arc::new((Table::read(keys)?, database));
    let (starting, inserting, name) = (shared.clone(), shared.clone(), keys.name().to_owned());
    host.before_start(async move {
        let (table, database) = &*starting;
        match table.check_columns(database).await {
            Err(error) if is_outage(&error) => tracing::warn!("{name} starts unchecked: {error}"),
            checked => checked.map_err(|error| error.context(format_args!("endpoint {name:?}")))?,
        }
        Ok(())
    });
    Ok(Endpoint::new(keys.name())
        .constant("table_name", keys.required::<String>("table_name")?)
        .constant("schema", keys.get::<String>("schema")?)
        .cmd("do_insert", move |_, values: Map<String, Value>| {
            let shared = inserting.clone();
            async move {
                let (table, database) = &*shared;
                let (row, mut connection) = (table.row(values)?, database.connect().await?);
                let outcome = table.insert_returning(&mut connection, &row).await;
                database.release(connection, &outcome);
                outcome
            }
        })
        .cmd("do_select", move |_, selection: Selection| {
            let shared = shared.clone();
            async move {
                let (table, database) = &*shared;
                let mut connection = database.connect().await?;
                let outcome = table.select(&mut connection, selection).await;
                database.release(connection, &outcome);
                outcome
            }
        }))
}

impl Table {
    pub(super) fn read(keys: &Keys) -> Result<Self> {
        let checked = |key, name: &str| quoted(name).map_err(|error| keys.error(key, error));
        let columns = |key| -> Result<Vec<_>> {
            let entries: Vec<ColumnEntry> = keys.get(key)?.unwrap_or_default();
            let column = |entry| {
                let (name, payload_key) = match entry {
                    ColumnEntry::Name(name) => (name.clone(), name),
                    ColumnEntry::Renamed { column, payload_key } => (column, payload_key),
                };
                checked(key, &name).map(|_| Column { name, payload_key })
            };
            entries.into_iter().map(column).collect()
        };
        let mut name = checked("table_name", &keys.required::<String>("table_name")?)?;
        if let Some(schema) = keys.get::<String>("schema")? {
            name = format!("{}.{name}", checked("schema", &schema)?);
        }
        Ok(Self {
            name,
            required: columns("required_insert_names")?,
            optional: columns("optional_insert_names")?,
            defaults: keys.get("default_insert_values")?.unwrap_or_default(),
            returned: keys.get("return_col_names")?.unwrap_or_default(),
        })
    }

    /// The row for these named values. Those that the file does not list are left out.
    pub(super) fn row(&self, values: Map<String, Value>) -> Result<Row> {
        let mut required = self.required.iter().map(|column| &column.payload_key);
        if let Some(missing) = required.find(|key| !values.contains_key(*key)) {
            return Err(Error::invalid(format_args!("a value for {missing:?} is required")));
        }
        let given =
            |column: &Column| Some((column.name.clone(), values.get(&column.payload_key)?.clone()));
        let mut row = self.defaults.clone();
        row.extend(self.required.iter().chain(&self.optional).filter_map(given));
        Ok(row)
    }

    /// Inserts the rows, and leaves it to the caller to commit.
    pub(super) async fn insert(
        &self,
        transaction: &Transaction<'_>,
        rows: &[Arc<Row>],
    ) -> Result<()> {
        let mut prepared = HashMap::<String, Statement>::new();
        for row in rows {
            let sql = self.insert_sql(row)?;
            if !prepared.contains_key(&sql) {
                prepared.insert(sql.clone(), step(transaction.prepare(&sql)).await?);
            }
            let parameters: Vec<_> = row.values().map(Parameter).collect();
            step(transaction.execute_raw(&prepared[&sql], parameters)).await?;
        }
        Ok(())
    }

    async fn insert_returning(&self, connection: &mut Connection, row: &Row) -> Result<Row> {
        let mut sql = self.insert_sql(row)?;
        if !self.returned.is_empty() {
            sql = format!("{sql} RETURNING {}", as_json(&self.returned)?);
        }
        let transaction = connection.begin().await?;
        let rows = query(&transaction, &sql, row.values().map(Parameter).collect()).await?;
        step(transaction.commit()).await?;
        Ok(self.returned.iter().cloned().zip(rows.into_iter().flatten()).collect())
    }

    fn insert_sql(&self, row: &Row) -> Result<String> {
        if row.is_empty() {
            return Ok(format!("INSERT INTO {} DEFAULT VALUES", self.name));
        }
        let columns = row.keys().map(|name| quoted(name)).collect::<Result<Vec<_>>>()?.join(", ");
        let values = (1..=row.len()).map(|n| format!("${n}")).collect::<Vec<_>>().join(", ");
        Ok(format!("INSERT INTO {} ({columns}) VALUES ({values})", self.name))
    }

    /// The names of the columns, and the rows.
    async fn select(
        &self,
        connection: &mut Connection,
        selection: Selection,
    ) -> Result<(Vec<String>, Vec<Vec<Value>>)> {
        let Selection { mut return_cols, where_eq_dict, where_lt_dict, where_gt_dict } = selection;
        if return_cols.is_empty() {
            return_cols = self.columns(connection).await?;
        }
        let mut sql = format!("SELECT {} FROM {} WHERE true", as_json(&return_cols)?, self.name);
        let mut parameters = Vec::new();
        for (operator, limits) in
            [("=", &where_eq_dict), ("<", &where_lt_dict), (">", &where_gt_dict)]
        {
            for (column, value) in limits {
                let column = quoted(column)?;
                if value.is_null() && operator == "=" {
                    sql += &format!(" AND {column} IS NULL");
                    continue;
                }
                parameters.push(Parameter(value));
                // A fraction would otherwise be rounded to compare it with a column of integers.
                let cast = if value.is_f64() { "::numeric" } else { "" };
                sql += &format!(" AND {column} {operator} ${}{cast}", parameters.len());
            }
        }
        sql += &format!(" LIMIT {}", MAX_SELECTED_ROWS + 1);
        let transaction = connection.begin().await?;
        Ok((return_cols, query(&transaction, &sql, parameters).await?))
    }

    async fn columns(&self, connection: &Connection) -> Result<Vec<String>> {
        let statement =
            step(connection.client.prepare(&format!("SELECT * FROM {}", self.name))).await?;
        Ok(statement.columns().iter().map(|column| column.name().to_owned()).collect())
    }

    /// Fails if the table lacks a column without which no row can be inserted.
    async fn check_columns(&self, database: &Database) -> Result<()> {
        let connection = database.connect().await?;
        let columns = self.columns(&connection).await;
        database.release(connection, &columns);
        let columns = columns?;
        let lacks = |name: &&String| !columns.contains(name);
        let required = self.required.iter().map(|column| &column.name);
        if let Some(name) = required.chain(self.defaults.keys()).chain(&self.returned).find(lacks) {
            let message = format_args!("{} has no column {name:?}, only {columns:?}", self.name);
            return Err(Error::invalid(message));
        }
        for name in self.optional.iter().map(|column| &column.name).filter(lacks) {
            tracing::warn!("{} has no column {name:?}, so rows with it will be refused", self.name);
        }
        Ok(())
    }
}

/// Runs a statement whose columns are those of [`as_json`].
async fn query(
    transaction: &Transaction<'_>,
    sql: &str,
    parameters: Vec<Parameter<'_>>,
) -> Result<Vec<Vec<Value>>> {
    let mut stream = std::pin::pin!(step(transaction.query_raw(sql, parameters)).await?);
    let (mut rows, mut bytes, max_bytes) = (Vec::new(), 0, Limits::default().message_bytes);
    while let Some(row) = step(stream.try_next()).await? {
        bytes += row.raw_size_bytes();
        if rows.len() == MAX_SELECTED_ROWS || bytes > max_bytes {
            let bound = format!("{MAX_SELECTED_ROWS} rows or {max_bytes} bytes");
            return Err(Error::invalid(format_args!("the result has over {bound}; ask for less")));
        }
        let value = |at| {
            let json: Option<&str> = row.try_get(at).map_err(Error::failed)?;
            serde_json::from_str(json.unwrap_or("null")).map_err(Error::failed)
        };
        rows.push((0..row.len()).map(value).collect::<Result<_>>()?);
    }
    Ok(rows)
}

/// A list of these columns, each as JSON text.
fn as_json(columns: &[String]) -> Result<String> {
    let column = |name: &String| Ok(format!("to_json({})::text", quoted(name)?));
    Ok(columns.iter().map(column).collect::<Result<Vec<_>>>()?.join(", "))
}

fn quoted(name: &str) -> Result<String> {
    if name.is_empty() || name.contains('\0') {
        return Err(Error::invalid(format_args!("{name:?} cannot be a name in the database")));
    }
    Ok(format!("\"{}\"", name.replace('"', "\"\"")))
}
