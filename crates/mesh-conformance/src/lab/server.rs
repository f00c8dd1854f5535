//! Private brokers on loopback.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use tokio::{net::TcpStream, sync::Mutex, time::Instant};

use super::{Lab, PATIENCE, Process, find, free_port, reaper::Reaper};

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

/// How to start a server.
#[derive(Clone, Debug)]
pub struct Setup {
    kind: Kind,
    config: String,
    args: Vec<String>,
}

impl Setup {
    /// The server's defaults, on loopback.
    pub fn new(kind: Kind) -> Self {
        Self { kind, config: String::new(), args: Vec::new() }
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
    reaper: Arc<Reaper>,
    process: Mutex<Option<Process>>,
    /// RabbitMQ's port mapper and its port. Left to itself, Erlang would leave a daemon behind.
    epmd: Option<(Process, u16)>,
}

impl Server {
    pub(super) fn new(lab: &Lab, setup: Setup) -> Result<Self> {
        let mut epmd = None;
        if setup.kind == Kind::Amqp {
            let port = free_port()?;
            let mut command = packaged("epmd", "rabbitmq-server")?;
            command.args(["-address", "127.0.0.1", "-port", &port.to_string()]);
            epmd = Some((lab.spawn(&mut command)?, port));
        }
        Ok(Self {
            port: free_port()?,
            second_port: free_port()?,
            folder: lab.folder(setup.kind.scheme())?,
            reaper: lab.0.reaper.clone(),
            process: Mutex::default(),
            epmd,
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
        let mut process = Process::start(&mut command, self.reaper.clone())?;
        process.log_stdout();
        let start = Instant::now();
        while !self.accepts().await {
            if !process.is_running() || start.elapsed() > PATIENCE * 4 {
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

    async fn end(&self, signal: &str) -> Result<()> {
        if let Some(mut process) = self.process.lock().await.take() {
            process.signal(signal)?;
            process.wait().await?;
        }
        Ok(())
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
                command = packaged("redis-server", "redis-server")?;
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
            Kind::Amqp => command = self.rabbitmq()?,
            Kind::Nsq => command = self.nsq("nsqd", port, second_port)?,
            Kind::NsqLookup => command = self.nsq("nsqlookupd", second_port, port)?,
        }
        Ok(command)
    }

    fn config(&self, base: &str) -> Result<PathBuf> {
        let path = self.folder.join("server.conf");
        std::fs::write(&path, format!("{base}\n{}", self.setup.config))?;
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

    fn rabbitmq(&self) -> Result<Command> {
        // The script on PATH would switch to the rabbitmq user and the system's data folder.
        let direct = Path::new("/usr/lib/rabbitmq/bin/rabbitmq-server");
        let mut command = match direct.exists() {
            true => Command::new(direct),
            false => packaged("rabbitmq-server", "rabbitmq-server")?,
        };
        let config = self.config(&format!(
            "listeners.tcp.1 = 127.0.0.1:{}\ndistribution.listener.interface = 127.0.0.1\n\
             log.console = true\nlog.console.level = warning\nlog.file = false",
            self.port
        ))?;
        std::fs::write(self.folder.join("plugins"), "[].")?;
        let epmd_port = self.epmd.as_ref().context("RabbitMQ has no epmd")?.1;
        let no_spinning = "+sbwt none +sbwtdcpu none +sbwtdio none";
        command
            .env("HOME", &self.folder)
            .env("ERL_EPMD_ADDRESS", "127.0.0.1")
            .env("ERL_EPMD_PORT", epmd_port.to_string())
            .env("ERL_FLAGS", "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}")
            .env("RABBITMQ_CONF_ENV_FILE", self.folder.join("none"))
            .env("RABBITMQ_CONFIG_FILE", config)
            .env("RABBITMQ_DIST_PORT", self.second_port.to_string())
            .env("RABBITMQ_ENABLED_PLUGINS_FILE", self.folder.join("plugins"))
            .env("RABBITMQ_LOG_BASE", self.folder.join("log"))
            .env("RABBITMQ_MNESIA_BASE", self.folder.join("data"))
            .env("RABBITMQ_NODENAME", format!("mesh{}@localhost", self.port))
            .env("RABBITMQ_PID_FILE", self.folder.join("pid"))
            .env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", no_spinning)
            // Makes the script exec Erlang instead of running it as a job, in a group of its own.
            .env("RUNNING_UNDER_SYSTEMD", "true");
        Ok(command)
    }
}

fn packaged(program: &str, package: &str) -> Result<Command> {
    let path = find(program).with_context(|| {
        format!("{program} is missing; install it with: sudo apt-get install {package}")
    })?;
    Ok(Command::new(path))
}
