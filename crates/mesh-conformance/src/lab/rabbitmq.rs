//! Running RabbitMQ and `rabbitmqctl` apart from any that the system has.

use std::{
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use anyhow::Result;

use super::{
    Lab, Process, free_port,
    server::{current_folder, packaged},
};

/// One node. The members of a cluster share the port mapper and the cookie.
#[derive(Clone, Debug)]
pub(super) struct Node {
    pub(super) name: String,
    /// The node whose cluster it joins.
    seed: Option<String>,
    is_current: bool,
    cookie: String,
    /// Erlang's port mapper and its port. Erlang would otherwise start one that stays behind as a
    /// daemon.
    epmd: Arc<(Process, u16)>,
}

impl Node {
    pub(super) fn new(lab: &Lab, is_current: bool) -> Result<Self> {
        let port = free_port()?;
        let mut command = if is_current {
            Command::new(current_folder().join("bin/epmd"))
        } else {
            packaged("epmd", "rabbitmq-server")?
        };
        command.args(["-address", "127.0.0.1", "-port", &port.to_string()]);
        Ok(Self {
            name: format!("{}@localhost", lab.unique("mesh")),
            seed: None,
            is_current,
            cookie: std::iter::repeat_with(fastrand::alphabetic).take(32).collect(),
            epmd: Arc::new((lab.spawn(&mut command)?, port)),
        })
    }

    /// A further member of this node's cluster.
    pub(super) fn sibling(&self, lab: &Lab) -> Self {
        let name = format!("{}@localhost", lab.unique("mesh"));
        Self { name, seed: Some(self.name.clone()), ..self.clone() }
    }

    /// The lines of its configuration that every case has.
    pub(super) fn base_config(&self, port: u16) -> String {
        let mut config = format!(
            "listeners.tcp.1 = 127.0.0.1:{port}\ndistribution.listener.interface = 127.0.0.1\n\
             log.console = true\nlog.console.level = warning\nlog.file = false"
        );
        if let Some(seed) = &self.seed {
            config += &format!(
                "\ncluster_formation.peer_discovery_backend = classic_config\n\
                 cluster_formation.classic_config.nodes.1 = {seed}\n\
                 cluster_formation.classic_config.nodes.2 = {}",
                self.name
            );
        }
        config
    }

    pub(super) fn server(&self, folder: &Path, config: PathBuf, dist_port: u16) -> Result<Command> {
        std::fs::write(folder.join("plugins"), "[].")?;
        let cookie = folder.join(".erlang.cookie");
        std::fs::write(&cookie, &self.cookie)?;
        std::fs::set_permissions(cookie, std::fs::Permissions::from_mode(0o600))?;
        let mut command = self.program("rabbitmq-server", folder)?;
        command
            .env("RABBITMQ_CONFIG_FILE", config)
            .env("RABBITMQ_DIST_PORT", dist_port.to_string())
            .env("RABBITMQ_PID_FILE", folder.join("pid"))
            // Makes the script exec Erlang instead of running it as a job, in a group of its own.
            .env("RUNNING_UNDER_SYSTEMD", "true");
        Ok(command)
    }

    /// One of RabbitMQ's scripts, with the environment that points it at this node.
    pub(super) fn program(&self, name: &str, folder: &Path) -> Result<Command> {
        // The script on PATH would switch to the rabbitmq user and the system's data folder.
        let direct = Path::new("/usr/lib/rabbitmq/bin").join(name);
        let mut command;
        if self.is_current {
            let path = std::env::var_os("PATH").unwrap_or_default();
            let own_erlang = std::iter::once(current_folder().join("bin"));
            command = Command::new(current_folder().join("lib/rabbitmq/sbin").join(name));
            command
                .env("PATH", std::env::join_paths(own_erlang.chain(std::env::split_paths(&path)))?);
        } else if direct.exists() {
            command = Command::new(direct);
        } else {
            command = packaged(name, "rabbitmq-server")?;
        }
        let flags = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} \
                     +sbwt none +sbwtdcpu none +sbwtdio none";
        command
            .env("HOME", folder)
            .env("ERL_EPMD_ADDRESS", "127.0.0.1")
            .env("ERL_EPMD_PORT", self.epmd.1.to_string())
            .env("ERL_FLAGS", flags)
            .env("RABBITMQ_CONF_ENV_FILE", folder.join("none"))
            .env("RABBITMQ_ENABLED_PLUGINS_FILE", folder.join("plugins"))
            .env("RABBITMQ_LOG_BASE", folder.join("log"))
            .env("RABBITMQ_MNESIA_BASE", folder.join("data"))
            .env("RABBITMQ_NODENAME", &self.name);
        Ok(command)
    }
}
