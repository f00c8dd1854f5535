//! Running a file on a private mesh, and an instrument that follows a script.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use dl_serve::{Modules, Server, ServerBuilder};
use dripline::{Client, Config, Result};
use mesh_core::kit::Task;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

/// It only bounds a failure, so it suits a loaded machine.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Reads `text` as `service.yaml`, for a broker that no other test uses.
pub(crate) fn build(modules: &Modules, text: &str) -> Result<(ServerBuilder, Config)> {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("service.yaml");
    std::fs::write(&file, text)?;
    let loader = Config::loader().environment([("", ""); 0]).file(file);
    let broker = format!("mem://test{}", NEXT.fetch_add(1, Relaxed));
    let config = loader.set("dripline_mesh.broker", broker).load()?;
    Ok((modules.build(&config)?, config))
}

pub(crate) struct Running {
    pub(crate) server: Server,
    pub(crate) client: Client,
}

impl Running {
    pub(crate) async fn stock(text: &str) -> Self {
        Self::start(&Modules::stock(), text).await.unwrap()
    }

    pub(crate) async fn start(modules: &Modules, text: &str) -> Result<Self> {
        let (builder, config) = build(modules, text)?;
        let server = builder.start().await?;
        Ok(Self { server, client: config.client().timeout(TIMEOUT).start().await? })
    }

    /// The payload, or the error's return code.
    pub(crate) async fn get(&self, target: &str) -> Result<Value, i64> {
        self.client.get(target).await.map_err(|error| error.code().unwrap())
    }

    pub(crate) async fn set(&self, target: &str, value: impl Into<Value>) -> Result<Value, i64> {
        let reply = self.client.set(target, value.into()).await;
        reply.and_then(|reply| reply.parse()).map_err(|error| error.code().unwrap())
    }

    pub(crate) async fn cmd(&self, target: &str, arguments: Value) -> Result<Value, i64> {
        self.client.cmd(target, arguments).await.map_err(|error| error.code().unwrap())
    }
}

pub(crate) async fn until(mut condition: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(TIMEOUT, polling).await.expect("the condition never held");
}

/// Gives the bytes with which to answer a line, or `None` to hang up. On a new connection it is
/// first asked about [`CONNECTED`].
type Script = dyn FnMut(&str) -> Option<String> + Send;

pub(crate) const CONNECTED: &str = "(connected)";

pub(crate) struct Device {
    port: u16,
    received: Arc<Mutex<Vec<String>>>,
    _serving: Task,
}

impl Device {
    pub(crate) async fn start(script: impl FnMut(&str) -> Option<String> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, received) = (listener.local_addr().unwrap().port(), Arc::<Mutex<_>>::default());
        let (log, mut script) = (received.clone(), Box::new(script));
        let serving = Task::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                converse(stream, &mut *script, &log).await;
            }
        });
        Self { port, received, _serving: serving }
    }

    /// Answers `*OPC?` with 1 and any other line with `reply`.
    pub(crate) async fn answering(reply: &'static str) -> Self {
        Self::start(move |line| Some(usual(line).unwrap_or_else(|| format!("{reply}\n")))).await
    }

    /// A file for this instrument, with further `keys`.
    pub(crate) fn file(&self, keys: &str) -> String {
        let timeout = if keys.contains("socket_timeout") { "" } else { "socket_timeout: 60" };
        format!(
            "name: meter\nmodule: EthernetSCPIService\nsocket_info: ('127.0.0.1', {})\n{timeout}\n\
             command_terminator: \"\\n\"\nresponse_terminator: \"\\n\"\n{keys}",
            self.port
        )
    }

    /// The lines that it has received since the last call.
    pub(crate) fn received(&self) -> Vec<String> {
        std::mem::take(&mut self.received.lock())
    }
}

/// What an ordinary instrument says while a connection is set up.
pub(crate) fn usual(line: &str) -> Option<String> {
    match line {
        CONNECTED => Some(String::new()),
        "*OPC?" => Some("1\n".into()),
        _ => None,
    }
}

async fn converse(
    mut stream: TcpStream,
    script: &mut Script,
    log: &Mutex<Vec<String>>,
) -> Option<()> {
    let (input, mut output) = stream.split();
    let (mut lines, mut line) = (BufReader::new(input).lines(), CONNECTED.to_owned());
    loop {
        let reply = script(&line)?;
        output.write_all(reply.as_bytes()).await.ok()?;
        line = lines.next_line().await.ok()??;
        log.lock().push(line.clone());
    }
}
