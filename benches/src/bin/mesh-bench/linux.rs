//! What `/proc` says of a process and of the machine.

use std::{fs, time::Duration};

use anyhow::{Context, Result};

/// Returns the time for which a process's present threads have run.
pub(crate) fn cpu_time(process: u32) -> Result<Duration> {
    mesh_cli::cpu_time(process).with_context(|| format!("/proc has no schedstat of {process}"))
}

/// Returns the most memory that a process has had resident.
pub(crate) fn peak_mib(process: u32) -> Result<f64> {
    let kib = first_number(&field(&format!("/proc/{process}/status"), "VmHWM")?)?;
    Ok(kib as f64 / 1024.0)
}

/// Returns the hardware and the kernel, in words.
pub(crate) fn machine() -> Result<String> {
    let kib = first_number(&field("/proc/meminfo", "MemTotal")?)?;
    Ok(format!(
        "{} cores ({}) with {:.0} GiB and Linux {}",
        std::thread::available_parallelism()?,
        field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into()),
        kib as f64 / f64::from(1 << 20),
        read("/proc/sys/kernel/osrelease")?.split(['-', '\n']).next().unwrap_or_default(),
    ))
}

fn field(path: &str, name: &str) -> Result<String> {
    let text = read(path)?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(key, _)| key.trim() == name);
    let (_, value) = found.with_context(|| format!("{path} has no {name}"))?;
    Ok(value.trim().to_owned())
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}; this needs Linux"))
}

fn first_number(text: &str) -> Result<u64> {
    Ok(text.split(' ').next().unwrap_or_default().parse()?)
}
