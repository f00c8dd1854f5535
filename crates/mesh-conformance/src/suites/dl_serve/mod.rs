//! The program `dl-serve` as a lab runs it: on RabbitMQ, with an instrument and a database.

mod command_line;
mod outages;
mod postgres;
mod storage;

use std::process::Command;

use anyhow::{Context, Result, ensure};
use dripline::Client;
use postgres::Postgres;
use serde_json::{Value, json};

use crate::{
    lab::{self, Kind, Lab, MAX_WAIT, Process, Server},
    report::{Direction::Other, Report},
};

/// Runs the cases against brokers and peers.
pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let rabbit = lab.shared(Kind::Amqp).await?;
    let mesh = Mesh::new(lab, &rabbit).await?;
    let group = |peer| report.group("dl_serve", rabbit.kind().label(), peer);
    command_line::run(&mesh, &group("dl-agent")).await;

    let (mut postgres, group) = (Postgres::new(lab).await?, group("PostgreSQL, instrument"));
    storage::run(&mesh, &mut postgres, &group).await;
    let rule = "every stock module runs through an outage of the instrument, database and broker";
    group.long_case(Other, rule, MAX_WAIT * 8, outages::run(lab, &mut postgres)).await;
    postgres.crash().await
}

/// A broker, with a client on it.
struct Mesh {
    lab: Lab,
    port: u16,
    client: Client,
}

impl Mesh {
    async fn new(lab: &Lab, rabbit: &Server) -> Result<Self> {
        let client = Client::builder(rabbit.url()).timeout(MAX_WAIT).start().await?;
        Ok(Self { lab: lab.clone(), port: rabbit.port(), client })
    }

    /// One of the dripline programs, away from the user's own settings.
    fn program(&self, name: &str) -> Result<Command> {
        let mut command = lab::program(name)?;
        command.env_clear().env("HOME", self.lab.folder("home")?);
        Ok(command)
    }

    /// `dl-serve` for this file and broker, with the database's login in its auth file.
    fn command(&self, file: &str) -> Result<Command> {
        let logins = json!({
            "dripline": {"username": "guest", "password": "guest"},
            "postgresql": {"username": postgres::USER, "password": postgres::PASSWORD},
        });
        let mut command = self.program("dl-serve")?;
        command.args(["-b", "127.0.0.1", "-p", &self.port.to_string()]);
        command.arg("--auth-file").arg(self.lab.file("auth.json", logins.to_string())?);
        command.arg("-c").arg(self.lab.file("service.yaml", file)?);
        Ok(command)
    }

    async fn serve(&self, file: &str) -> Result<Process> {
        self.start(&mut self.command(file)?).await
    }

    /// Starts `dl-serve`, and waits until it serves.
    async fn start(&self, command: &mut Command) -> Result<Process> {
        let mut process = self.lab.spawn(command)?;
        let mut settled = || process.log().contains("is serving") || !process.is_running();
        lab::until("dl-serve has started", async || settled()).await?;
        ensure!(process.is_running(), process.failure("did not start"));
        Ok(process)
    }

    /// What `dl-serve` says when it cannot start.
    async fn refusal(&self, command: &mut Command) -> Result<String> {
        Ok(self.lab.output(command, b"").await?.expect(100)?.stderr)
    }

    async fn attribute(&self, target: &str) -> Result<Value> {
        Ok(self.client.get::<Value>(target).await?["values"][0].take())
    }

    /// Waits until an attribute passes `test`, and returns it.
    async fn until(&self, target: &str, test: impl Fn(&Value) -> bool) -> Result<Value> {
        let mut last = Value::Null;
        let what = format!("{target} is as expected");
        let waited = lab::until(&what, async || {
            last = self.attribute(target).await.unwrap_or_default();
            test(&last)
        });
        waited.await.with_context(|| format!("it is {last}"))?;
        Ok(last)
    }

    async fn instrument(&self, port: u16) -> Result<Process> {
        let mut command = lab::python("dripline/instrument.py")?;
        self.lab.spawn(command.arg(port.to_string()))?.ready().await
    }
}

/// Sends SIGTERM, and returns the log of a process that has ended well.
async fn stop(mut process: Process) -> Result<String> {
    process.signal("TERM")?;
    ensure!(process.wait().await?.success(), process.failure("did not stop well"));
    Ok(process.log())
}

/// The return code of a call's error, or 0.
fn code<T>(outcome: dripline::Result<T>) -> Option<i64> {
    outcome.map_or_else(|error| error.code(), |_| Some(0))
}

/// The start of a file for the Python instrument.
fn instrument_file(name: &str, port: u16) -> String {
    format!(
        "name: {name}\nmodule: EthernetSCPIService\nsocket_info: ('127.0.0.1', {port})\n\
         socket_timeout: 3\ncommand_terminator: \"\\n\"\nresponse_terminator: \"\\r\\n\"\n"
    )
}

/// A logger of `sensor_value.PATTERN`, whose endpoint `NAME_table` is the table `NAME`.
fn logger_file(name: &str, pattern: &str, port: u16) -> String {
    format!(
        r"name: {name}
module: PostgresSensorLogger
alert_keys: ['sensor_value.{pattern}']
alert_key_parser_re: 'sensor_value\.(?P<sensor_name>\w+)'
database_name: postgres
database_server: 127.0.0.1:{port}
insertion_table_endpoint_name: {name}_table
endpoints:
  - name: {name}_table
    module: SQLTable
    table_name: {name}
    required_insert_names: [sensor_name, timestamp, value_raw]
    optional_insert_names: [value_cal]
"
    )
}

/// The statement that makes the table of [`logger_file`].
fn create_table(name: &str) -> String {
    format!(
        "CREATE TABLE {name} (id serial, sensor_name text NOT NULL, timestamp timestamptz NOT NULL, \
         value_raw float8 NOT NULL, value_cal float8)"
    )
}
