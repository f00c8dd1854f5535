//! The modules `PostgresSensorLogger` and `SQLTable`.

mod buffer;
mod database;
mod logger;
mod parameter;
mod table;

pub(crate) use logger::sensor_logger;
pub(crate) use table::sql_table;
