//! The module `PostgresSensorLogger`, which writes each alert as one row, once.

use std::{future::ready, sync::Arc, time::Duration};

use dripline::{Endpoint, Error, ErrorKind, Keys, Result};
use mesh_core::{kit::Backoff, text};
use serde_json::{Map, Value, json};

use super::{
    buffer::Buffer,
    database::{Connection, Database, is_refusal, step},
    table::{Row, Table},
};
use crate::{Alert, Host, attributes::Attributes};

const DEFAULT_BUFFERED_ROWS: usize = 100_000;
const MAX_ROWS_PER_TRANSACTION: usize = 256;
/// How long the stop waits for the database. Docker kills a process after 10 seconds.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(8);

pub(crate) fn sensor_logger(keys: &Keys, host: &mut Host) -> Result<Endpoint> {
    let database = Database::read(keys, host.config())?;
    let table = Arc::new(insertion_table(keys)?);
    let max_rows = keys.get("max_buffered_rows")?.unwrap_or(DEFAULT_BUFFERED_ROWS);
    if max_rows == 0 {
        return Err(keys.error("max_buffered_rows", "it must be at least 1"));
    }
    let buffer = Arc::new(Buffer::new(max_rows));
    host.provide(database.clone());
    let writer = Writer { database, table: table.clone(), uncertain_transaction: None };
    host.while_running(writer.run(buffer.clone()));

    let (filling, flushing) = (buffer.clone(), buffer.clone());
    host.on_alert(keys, move |alert| {
        match values(&alert).and_then(|values| table.row(values)) {
            Ok(row) => filling.push(row),
            Err(error) => filling.refuse(error.context(&alert.message.routing_key)),
        }
        ready(Ok(()))
    })?;
    host.after_stop(async move {
        // Closing reports whatever is left.
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flushing.emptied()).await;
        flushing.close();
    });
    Ok(Endpoint::new(keys.name()).attribute("counts", move || json!(buffer.counts())))
}

fn insertion_table(keys: &Keys) -> Result<Table> {
    const KEY: &str = "insertion_table_endpoint_name";
    let (name, endpoints) = (keys.required::<String>(KEY)?, keys.endpoints()?);
    let Some(table) = endpoints.iter().find(|endpoint| endpoint.name() == name) else {
        let hint = text::suggest(&name, endpoints.iter().map(Keys::name));
        return Err(keys.error(KEY, format_args!("no endpoint is called {name:?}{hint}")));
    };
    Table::read(table)
}

/// The alert's time, the fields of its routing key, and its payload. Later ones win.
fn values(Alert { message, fields }: &Alert) -> Result<Map<String, Value>> {
    let mut values = Map::from_iter([("timestamp".into(), message.timestamp.as_str().into())]);
    values.extend(fields.iter().map(|(name, text)| (name.clone(), text.as_str().into())));
    values.extend(message.parse::<Map<String, Value>>()?);
    Ok(values)
}

struct Writer {
    database: Database,
    table: Arc<Table>,
    /// The id of a transaction whose commit was sent and not answered.
    uncertain_transaction: Option<i64>,
}

impl Writer {
    async fn run(mut self, buffer: Arc<Buffer>) {
        // After a refusal, this many rows go one by one, to find the row that caused it.
        let mut rows_to_isolate = 0;
        loop {
            let rows =
                buffer.oldest(if rows_to_isolate > 0 { 1 } else { MAX_ROWS_PER_TRANSACTION }).await;
            rows_to_isolate = usize::saturating_sub(rows_to_isolate, 1);
            match self.write_when_possible(&rows).await {
                Ok(()) => buffer.remove_inserted(rows.len()),
                Err(refusal) if rows.len() == 1 => buffer.remove_refused(refusal),
                Err(_) => rows_to_isolate = rows.len(),
            }
        }
    }

    /// Tries until the rows are inserted or refused.
    async fn write_when_possible(&mut self, rows: &[Arc<Row>]) -> Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
        let mut last_failure = None;
        loop {
            match self.write(rows).await {
                Err(error) if !is_refusal(&error) => {
                    let failure = Some(error.to_string());
                    if failure != last_failure {
                        tracing::warn!("readings wait for the database: {error}");
                    }
                    last_failure = failure;
                    backoff.sleep().await;
                }
                outcome => {
                    if last_failure.is_some() {
                        tracing::info!("{} is back", self.database);
                    }
                    return outcome;
                }
            }
        }
    }

    async fn write(&mut self, rows: &[Arc<Row>]) -> Result<()> {
        let mut connection = self.database.connect().await?;
        let outcome = self.write_on(&mut connection, rows).await;
        self.database.release(connection, &outcome);
        outcome
    }

    async fn write_on(&mut self, connection: &mut Connection, rows: &[Arc<Row>]) -> Result<()> {
        if let Some(id) = self.uncertain_transaction {
            let committed = was_committed(connection, id).await?;
            self.uncertain_transaction = None;
            if committed {
                return Ok(());
            }
        }
        let transaction = connection.begin().await?;
        self.table.insert(&transaction, rows).await?;
        let id = step(transaction.query_one("SELECT txid_current()", &[])).await?;
        let id = id.try_get(0).map_err(Error::failed)?;
        let committed = step(transaction.commit()).await;
        if committed.as_ref().is_err_and(|error| !is_refusal(error)) {
            self.uncertain_transaction = Some(id);
        }
        committed
    }
}

async fn was_committed(connection: &Connection, transaction: i64) -> Result<bool> {
    let answer = step(connection.client.query_one("SELECT txid_status($1)", &[&transaction])).await;
    let row = match answer {
        // A server that crashed before saving the transaction does not know its id.
        Err(error) if is_refusal(&error) => return Ok(false),
        answer => answer?,
    };
    match row.try_get(0).map_err(Error::failed)? {
        Some("in progress") => {
            Err(Error::new(ErrorKind::Unavailable, "the last transaction has not ended yet"))
        }
        status => Ok(status == Some("committed")),
    }
}
