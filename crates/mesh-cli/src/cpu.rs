//! Measuring the CPU time of a process.

use std::{fs, time::Duration};

/// The time for which a process's present threads have run. Only Linux reports it.
pub fn cpu_time(process: u32) -> Option<Duration> {
    let mut nanos = 0;
    for thread in fs::read_dir(format!("/proc/{process}/task")).ok()? {
        // The thread may have ended since.
        if let Ok(line) = fs::read_to_string(thread.ok()?.path().join("schedstat")) {
            nanos += line.split(' ').next()?.parse::<u64>().ok()?;
        }
    }
    (nanos > 0).then(|| Duration::from_nanos(nanos))
}
