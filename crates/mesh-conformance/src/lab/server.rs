//! Private brokers on loopback.

use std::{path::PathBuf, process::Command, time::Duration};

use anyhow::{Context, Result};
use tokio::{net::TcpStream, sync::Mutex, time::Instant};

use super::{Lab, MAX_WAIT, Process, find, free_port, rabbitmq, root};

/// In a configuration file, what comes before the lines of a [`Setup`].
const ADDED_LINES: &str = "\n# Added by the case:\n";

/// A kind of server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// `nats-server`.
    Nats,
    /// `redis-server`.
    Redis,
    /// `mosquitto`.
    Mqtt,
    /// RabbitMQ, with the login `guest:guest`.
    Amqp,
    /// `nsqd` if it is on `PATH`, or else the stand-in.
    Nsq,
    /// `nsqlookupd` if it is on `PATH`, or else the stand-in.
    NsqLookup,
}

impl Kind {
    /// Its name in the report.
    pub fn label(self) -> &'static str {
        match self {
            Self::Nats => "NATS",
            Self::Redis => "Redis",
            Self::Mqtt => "Mosquitto",
            Self::Amqp => "RabbitMQ",
            Self::Nsq | Self::NsqLookup if self.is_stand_in() => "stand-in",
            Self::Nsq => "nsqd",
            Self::NsqLookup => "nsqlookupd",
        }
    }

    /// The scheme of its URLs.
    pub fn scheme(self) -> &'static str {
        match self {
            Self::Nats => "nats",
            Self::Redis => "redis",
            Self::Mqtt => "mqtt",
            Self::Amqp => "amqp",
            Self::Nsq => "nsq",
            Self::NsqLookup => "http",
        }
    }

    /// Whether this workspace's stand-in plays it. The two NSQ servers are real only as a pair.
    pub fn is_stand_in(self) -> bool {
        matches!(self, Self::Nsq | Self::NsqLookup)
            && find("nsqd").and(find("nsqlookupd")).is_none()
    }
}

/// Which build of RabbitMQ or Redis to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Generation {
    /// The one that the system's package manager has installed.
    System,
    /// The one that `cargo xtask setup` takes from conda-forge.
    Current,
}

impl Generation {
    /// Both generations.
    pub const ALL: [Self; 2] = [Self::System, Self::Current];

    /// The name in the report of this generation of `kind`.
    pub fn label(self, kind: Kind) -> &'static str {
        match (self, kind) {
            (Self::Current, Kind::Amqp) => "RabbitMQ 4",
            (Self::Current, Kind::Redis) => "Redis 8",
            _ => kind.label(),
        }
    }

    /// The reason to skip its cases, if it is not installed.
    pub fn why_missing(self) -> Option<&'static str> {
        let is_missing = self == Self::Current && !current_folder().join("bin/epmd").exists();
        is_missing.then_some("`cargo xtask setup` installs it only if micromamba is on PATH")
    }
}

/// How to start a server.
#[derive(Clone, Debug)]
pub struct Setup {
    kind: Kind,
    generation: Generation,
    config: String,
    args: Vec<String>,
}

impl Setup {
    /// The server's defaults, on loopback.
    pub fn new(kind: Kind) -> Self {
        Self { kind, generation: Generation::System, config: String::new(), args: Vec::new() }
    }

    /// Chooses the build of RabbitMQ or Redis.
    #[must_use]
    pub fn generation(mut self, generation: Generation) -> Self {
        self.generation = generation;
        self
    }

    /// Adds lines to its configuration file. The NSQ servers have none.
    #[must_use]
    pub fn config(mut self, lines: impl AsRef<str>) -> Self {
        self.config = format!("{}{}\n", self.config, lines.as_ref());
        self
    }

    /// Adds an argument to its command line.
    #[must_use]
    pub fn arg(mut self, arg: impl Into<String>) -> Self {
        self.args.push(arg.into());
        self
    }
}

/// A server that can be stopped and started again on the same ports, with the same data.
#[derive(Debug)]
pub struct Server {
    setup: Setup,
    port: u16,
    second_port: u16,
    folder: PathBuf,
    lab: std::sync::Weak<super::Shared>,
    process: Mutex<Option<Process>>,
    node: Option<rabbitmq::Node>,
}

impl Server {
    pub(super) fn new(lab: &Lab, setup: Setup) -> Result<Self> {
        let is_current = setup.generation == Generation::Current;
        let node = (setup.kind == Kind::Amqp).then(|| rabbitmq::Node::new(lab, is_current));
        Self::as_node(lab, setup, node.transpose()?)
    }

    fn as_node(lab: &Lab, setup: Setup, node: Option<rabbitmq::Node>) -> Result<Self> {
        Ok(Self {
            port: free_port()?,
            second_port: free_port()?,
            folder: lab.folder(setup.kind.scheme())?,
            lab: std::sync::Arc::downgrade(&lab.0),
            process: Mutex::default(),
            node,
            setup,
        })
    }

    /// Its kind.
    pub fn kind(&self) -> Kind {
        self.setup.kind
    }

    /// The port of its clients; for nsqlookupd, of HTTP.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// nsqd's HTTP port, nsqlookupd's TCP port, or RabbitMQ's distribution port.
    pub fn second_port(&self) -> u16 {
        self.second_port
    }

    /// Its URL, without a login.
    pub fn url(&self) -> String {
        format!("{}://127.0.0.1:{}", self.kind().scheme(), self.port)
    }

    /// Starts it if it is stopped, and waits until it accepts connections.
    pub async fn start(&self) -> Result<()> {
        let mut running = self.process.lock().await;
        if running.is_some() {
            return Ok(());
        }
        let mut command = self.command()?;
        command.args(&self.setup.args).current_dir(&self.folder);
        let mut process = self.lab()?.spawn(&mut command)?;
        process.log_stdout();
        let start = Instant::now();
        while !self.accepts().await {
            if !process.is_running() || start.elapsed() > MAX_WAIT * 4 {
                return Err(process.failure("did not start"));
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        *running = Some(process);
        Ok(())
    }

    /// Asks it to stop, and waits until it has.
    pub async fn stop(&self) -> Result<()> {
        self.end("TERM").await
    }

    /// Kills it, and waits until it has gone.
    pub async fn kill(&self) -> Result<()> {
        self.end("KILL").await
    }

    /// What it has logged since it was last started.
    pub async fn log(&self) -> String {
        self.process.lock().await.as_ref().map(Process::log).unwrap_or_default()
    }

    /// Replaces the lines that were added to its configuration file, and has it read that again.
    pub async fn reload(&self, lines: &str) -> Result<()> {
        let path = self.folder.join("server.conf");
        let base = std::fs::read_to_string(&path)?;
        let base = base.split_once(ADDED_LINES).context("it has no configuration file")?.0;
        std::fs::write(&path, format!("{base}{ADDED_LINES}{lines}\n"))?;
        self.process.lock().await.as_ref().context("it is not running")?.signal("HUP")
    }

    /// Starts a further node of this RabbitMQ's cluster.
    pub async fn start_sibling(&self) -> Result<Self> {
        let (lab, node) = (self.lab()?, self.node.as_ref().context("it is not RabbitMQ")?);
        let sibling = Self::as_node(&lab, self.setup.clone(), Some(node.sibling(&lab)))?;
        sibling.start().await.map(|()| sibling)
    }

    /// Runs `rabbitmqctl` on this RabbitMQ node.
    pub async fn rabbitmqctl(&self, args: &[&str]) -> Result<()> {
        let node = self.node.as_ref().context("it is not RabbitMQ")?;
        let mut command = node.program("rabbitmqctl", &self.folder)?;
        self.lab()?.output(command.args(args), b"").await?.expect(0).map(drop)
    }

    /// Sends it a signal, and waits until it has gone.
    pub async fn end(&self, signal: &str) -> Result<()> {
        if let Some(mut process) = self.process.lock().await.take() {
            process.signal(signal)?;
            process.wait().await?;
        }
        Ok(())
    }

    fn lab(&self) -> Result<Lab> {
        self.lab.upgrade().map(Lab).context("the lab has closed")
    }

    async fn accepts(&self) -> bool {
        let open = async |port| TcpStream::connect(("127.0.0.1", port)).await.is_ok();
        let both = matches!(self.kind(), Kind::Nsq | Kind::NsqLookup) && !self.kind().is_stand_in();
        open(self.port).await && (!both || open(self.second_port).await)
    }

    fn command(&self) -> Result<Command> {
        let (port, second_port) = (self.port, self.second_port);
        let mut command;
        match self.kind() {
            Kind::Nats => {
                command = packaged("nats-server", "nats-server")?;
                command.arg("-c").arg(self.config(&format!("listen: 127.0.0.1:{port}"))?);
            }
            Kind::Redis => {
                command = match self.setup.generation {
                    Generation::System => packaged("redis-server", "redis-server")?,
                    Generation::Current => Command::new(current_folder().join("bin/redis-server")),
                };
                command.arg(self.config(&format!("bind 127.0.0.1\nport {port}\nsave \"\""))?);
            }
            Kind::Mqtt => {
                // Started as root it would become another user, who cannot read the scratch folder.
                let settings = "user root\nallow_anonymous true\nset_tcp_nodelay true";
                command = packaged("mosquitto", "mosquitto")?;
                command
                    .arg("-c")
                    .arg(self.config(&format!("{settings}\nlistener {port} 127.0.0.1"))?);
            }
            Kind::Amqp => {
                let node = self.node.as_ref().context("RabbitMQ has no node")?;
                let config = self.config(&node.base_config(port))?;
                command = node.server(&self.folder, config, second_port)?;
            }
            Kind::Nsq => command = self.nsq("nsqd", port, second_port)?,
            Kind::NsqLookup => command = self.nsq("nsqlookupd", second_port, port)?,
        }
        Ok(command)
    }

    fn config(&self, base: &str) -> Result<PathBuf> {
        let path = self.folder.join("server.conf");
        std::fs::write(&path, format!("{base}{ADDED_LINES}{}", self.setup.config))?;
        Ok(path)
    }

    fn nsq(&self, name: &str, tcp_port: u16, http_port: u16) -> Result<Command> {
        let mut command;
        if self.kind().is_stand_in() {
            command = super::program("mesh-conformance")?;
            command.args(["stand-in", name]);
        } else {
            command = Command::new(find(name).context("the NSQ server has gone from PATH")?);
        }
        command.arg(format!("--tcp-address=127.0.0.1:{tcp_port}"));
        command.arg(format!("--http-address=127.0.0.1:{http_port}"));
        command.arg("--broadcast-address=127.0.0.1");
        Ok(command)
    }
}

/// Where `cargo xtask setup` puts the current generation of brokers.
pub(super) fn current_folder() -> PathBuf {
    root().join("tests/peers/.brokers")
}

pub(super) fn packaged(program: &str, package: &str) -> Result<Command> {
    let path = find(program).with_context(|| {
        format!("{program} is missing; install it with: sudo apt-get install {package}")
    })?;
    Ok(Command::new(path))
}
