//! Starting sidecars, ours and foreign.

use std::{process::Command, sync::Arc};

use anyhow::Result;
use mesh_core::{
    Limits,
    transport::{
        Inbox,
        amqp::{Amqp, Delivery, Message, Queue},
    },
};
use postman::{Instance, wire};
use tokio::net::TcpStream;

use super::http::{self, Backend, Http};
use crate::lab::{self, Lab, Process, free_port, until};

/// Whose sidecar it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Implementation {
    Ours,
    Spec,
    LikeGo,
    Go,
}

pub(super) struct SidecarFixture {
    pub(super) lab: Lab,
    pub(super) broker: String,
}

/// A sidecar that is yet to start.
pub(super) struct SidecarBuilder<'a> {
    fixture: &'a SidecarFixture,
    implementation: Implementation,
    name: String,
    backend: Option<u16>,
    message: String,
    http: String,
}

pub(super) struct Sidecar {
    pub(super) name: String,
    pub(super) port: u16,
    pub(super) dashboard: u16,
    pub(super) process: Process,
}

/// A caller, and a service with its backend.
pub(super) struct Pair {
    pub(super) caller: Sidecar,
    pub(super) service: Sidecar,
    pub(super) backend: Backend,
}

/// A connection that publishes whatever it is given, and reads one queue.
pub(super) struct Raw {
    pub(super) queue: String,
    amqp: Arc<dyn Amqp>,
    inbox: Inbox<Delivery>,
}

impl SidecarFixture {
    pub(super) fn new(lab: &Lab, broker: &str) -> Self {
        let (lab, broker) = (lab.clone(), broker.to_owned());
        Self { lab, broker }
    }

    /// An instance of a new service, whose backend is down.
    pub(super) fn builder(&self, implementation: Implementation) -> SidecarBuilder<'_> {
        SidecarBuilder {
            fixture: self,
            implementation,
            name: self.lab.unique("service"),
            backend: None,
            message: "receive_timeout = 60".to_owned(),
            http: String::new(),
        }
    }

    pub(super) async fn pair(
        &self,
        caller: Implementation,
        service: Implementation,
    ) -> Result<Pair> {
        let backend = Backend::start().await?;
        let service = self.builder(service).backend(backend.port);
        let (caller, service) = tokio::try_join!(self.builder(caller).start(), service.start())?;
        Ok(Pair { caller, service, backend })
    }

    /// Consumes `queue`, declared with the Go program's flags.
    pub(super) async fn raw(&self, queue: &str) -> Result<Raw> {
        let amqp = mesh_brokers::amqp((&self.broker).into(), &Limits::default()).await?;
        let mut declared = Queue::new(queue);
        declared.durable = true;
        declared.auto_delete = true;
        let (inbox, queue) = (amqp.consume(declared).await?, queue.to_owned());
        Ok(Raw { queue, amqp, inbox })
    }
}

impl SidecarBuilder<'_> {
    pub(super) fn named(mut self, name: &str) -> Self {
        name.clone_into(&mut self.name);
        self
    }

    pub(super) fn backend(mut self, port: u16) -> Self {
        self.backend = Some(port);
        self
    }

    /// Replaces the lines of the table `message`.
    pub(super) fn message(mut self, lines: &str) -> Self {
        lines.clone_into(&mut self.message);
        self
    }

    /// Adds lines to the table `http`.
    pub(super) fn http(mut self, lines: &str) -> Self {
        lines.clone_into(&mut self.http);
        self
    }

    pub(super) async fn start(self) -> Result<Sidecar> {
        let Self { fixture, name, message, http, .. } = &self;
        let (port, dashboard, broker) = (free_port()?, free_port()?, &fixture.broker);
        let (backend, enabled) =
            (self.backend.map_or_else(free_port, Ok)?, self.implementation == Implementation::Ours);
        let config = format!(
            "[service]\nname = '{name}'\n[broker]\nuri = '{broker}'\n[message]\n{message}\n\
             [http]\n{http}\nlisten_port = {port}\nfwd_host = 'http://127.0.0.1:{backend}'\n\
             [dashboard]\nenabled = {enabled}\nlisten_port = {dashboard}\n"
        );
        let config = fixture.lab.file("config.toml", config)?;
        let mut process = fixture.lab.spawn(self.command()?.arg("-config").arg(config))?;
        process.log_stdout();
        listening(&mut process, "127.0.0.1", port).await?;
        if self.implementation == Implementation::Go {
            // It opens its port while it is still connecting.
            let observer = Instance::builder(broker, "observer").start().await?;
            let joined = async || observer.instances(name).await.is_ok_and(|count| count > 0);
            until("the Go program has its queues", joined).await?;
        }
        let name = self.name;
        Ok(Sidecar { name, port, dashboard, process })
    }

    fn command(&self) -> Result<Command> {
        let dialect = match self.implementation {
            Implementation::Ours => return lab::program("postman"),
            Implementation::Go => return Ok(Command::new("postman-go")),
            Implementation::Spec => "spec",
            Implementation::LikeGo => "go",
        };
        let mut command = lab::python("postman/sidecar.py")?;
        command.arg(dialect).env("PYTHONPATH", lab::root().join("tests/peers"));
        Ok(command)
    }
}

/// Our sidecar and the Python ones open their port only once they have their queues.
pub(super) async fn listening(process: &mut Process, host: &str, port: u16) -> Result<()> {
    let settled = async || !process.is_running() || TcpStream::connect((host, port)).await.is_ok();
    until("the sidecar listens", settled).await?;
    if process.is_running() { Ok(()) } else { Err(process.failure("ended at its start")) }
}

impl Pair {
    /// Sends a request for `endpoint` of the service into the caller.
    pub(super) async fn send(
        &self,
        method: &str,
        endpoint: &str,
        headers: &[&str],
        body: &[u8],
    ) -> Result<Http> {
        let line = format!("{method} /{}{endpoint}", self.service.name);
        http::send(self.caller.port, &line, headers, body).await
    }

    pub(super) async fn get(&self, endpoint: &str) -> Result<Http> {
        self.send("GET", endpoint, &[], b"").await
    }
}

impl Raw {
    pub(super) async fn publish(&self, queue: &str, body: bytes::Bytes) -> Result<()> {
        Ok(self.amqp.publish(Message::new("", queue, body)).await?)
    }

    pub(super) async fn next(&mut self) -> Result<Message> {
        let delivery = self.inbox.next().await;
        Ok(anyhow::Context::context(delivery, "the connection has closed")?.message)
    }

    /// Calls `service` as the Go program would.
    pub(super) async fn call(
        &mut self,
        service: &str,
        mut request: wire::Request,
    ) -> Result<wire::Response> {
        request.response_queue.clone_from(&self.queue);
        self.publish(&format!("postman.req.{service}"), request.to_bytes()).await?;
        Ok(wire::Response::from_bytes(self.next().await?.body)?)
    }
}
