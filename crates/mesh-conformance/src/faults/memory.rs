//! Whether a process's memory stays flat over a run.

use std::fmt;

use anyhow::{Context, Result};

const MIB: f64 = (1 << 20) as f64;

/// A process's resident bytes after each fault.
#[derive(Debug, Default)]
pub(crate) struct Memory(Vec<u64>);

impl Memory {
    pub(crate) fn note(&mut self, bytes: u64) {
        self.0.push(bytes);
    }

    /// Whether the second half of the run needed at most a fifth, and 4 MiB, more than the first.
    pub(crate) fn is_flat(&self) -> bool {
        let [first, second] = self.peaks();
        second <= first * 1.2 + 4.0
    }

    /// The most that was seen in each half of the run, in MiB.
    fn peaks(&self) -> [f64; 2] {
        let halves: [_; 2] = self.0.split_at(self.0.len().div_ceil(2)).into();
        halves.map(|half| half.iter().max().map_or(0.0, |&max| max as f64 / MIB))
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second] = self.peaks();
        write!(f, "{first:.1} -> {second:.1} MiB")
    }
}

/// The bytes that a process has allocated and has in memory, leaving out its program's code.
pub(crate) fn resident(process: u32) -> Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kib.context("the system does not tell a process's resident memory")? * 1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_growth_is_caught_and_warming_up_is_not() {
        let memory = |mib: [u64; 6]| Memory(mib.map(|mib| mib << 20).into());
        assert!(memory([5, 20, 21, 21, 23, 22]).is_flat());
        assert!(!memory([20, 24, 28, 32, 36, 40]).is_flat());
    }
}
