//! Facts about this machine, for INFO, heartbeats and `$node.health`.

use std::{
    net::IpAddr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use mesh_core::{Error, Result};
use serde_json::{Value, json};
use sysinfo::{Networks, ProcessRefreshKind, ProcessesToUpdate, System};

/// Measures the load of all cores from one reading to the next.
#[derive(Debug)]
pub(crate) struct CpuMeter(Option<System>);

impl CpuMeter {
    pub(crate) fn new() -> Self {
        let mut meter = Self(System::new().ok());
        meter.percent();
        meter
    }

    /// The load in whole percent, as Node.js reports it, or 0 on a system that does not report it.
    pub(crate) fn percent(&mut self) -> f64 {
        let Some(system) = &mut self.0 else {
            return 0.0;
        };
        system.refresh_cpu_usage();
        let percent = f64::from(system.global_cpu_usage()).round();
        if percent.is_finite() { percent } else { 0.0 }
    }
}

pub(crate) fn name() -> String {
    gethostname::gethostname().to_string_lossy().into_owned()
}

/// The IPv4 addresses; those of the loopback only if there are no others.
pub(crate) fn addresses() -> Vec<String> {
    let networks = Networks::new_with_refreshed_list();
    let all = networks.iter().flat_map(|networks| networks.values());
    let all = all.flat_map(|network| network.ip_networks());
    let mut all: Vec<_> = all.map(|ip| ip.addr).filter(IpAddr::is_ipv4).collect();
    all.sort_unstable();
    if !all.iter().all(IpAddr::is_loopback) {
        all.retain(|address| !address.is_loopback());
    }
    all.iter().map(ToString::to_string).collect()
}

/// The `client` of INFO. The language version is the oldest that compiles this crate.
pub(crate) const CLIENT: [&str; 3] =
    ["rust", env!("CARGO_PKG_VERSION"), env!("CARGO_PKG_RUST_VERSION")];

pub(crate) fn unix_millis() -> i64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH);
    since.unwrap_or_default().as_millis() as i64
}

/// The answer of `$node.health`.
pub(crate) fn health() -> Result<Value> {
    let mut system = System::new().map_err(Error::failed)?;
    system.refresh_cpu_usage();
    system.refresh_memory();
    let load = System::load_average().unwrap_or_default();
    let cores = system.cpus().len().max(1);
    let (free, total) = (system.available_memory(), system.total_memory());
    let millis = unix_millis();
    let now = UNIX_EPOCH + Duration::from_millis(millis.unsigned_abs());
    let user = ["USER", "USERNAME"].map(std::env::var).into_iter().flatten();
    Ok(json!({
        "cpu": {
            "load1": load.one,
            "load5": load.five,
            "load15": load.fifteen,
            "cores": cores,
            "utilization": ((load.one * 100.0 / cores as f64) as u64).min(100),
        },
        "mem": {"free": free, "total": total, "percent": free as f64 * 100.0 / total.max(1) as f64},
        "os": {
            "uptime": System::uptime().ok(),
            "type": System::name().ok(),
            "release": System::kernel_version().ok(),
            "hostname": name(),
            "arch": std::env::consts::ARCH,
            "platform": std::env::consts::OS,
            "user": {"username": user.into_iter().next()},
        },
        "process": process(&mut system),
        "client": {"type": CLIENT[0], "version": CLIENT[1], "langVersion": CLIENT[2]},
        "net": {"ip": addresses()},
        "time": {
            "now": millis,
            "iso": humantime::format_rfc3339_millis(now).to_string(),
            "utc": httpdate::fmt_http_date(now),
        },
    }))
}

fn process(system: &mut System) -> Value {
    let pid = sysinfo::Pid::from_u32(std::process::id());
    let memory = ProcessRefreshKind::nothing().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, memory);
    let process = system.process(pid);
    // The arguments are left out: a broker's URL among them may hold a password.
    let program = std::env::args_os().next().unwrap_or_default();
    json!({
        "pid": pid.as_u32(),
        "memory": {"rss": process.map(sysinfo::Process::memory)},
        "uptime": process.map(sysinfo::Process::run_time),
        "argv": [program.to_string_lossy()],
    })
}
