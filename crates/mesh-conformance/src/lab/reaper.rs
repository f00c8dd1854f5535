//! A watchdog that cleans up however this process ends, SIGKILL included.

use std::{
    io::Write,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;

/// Each input line lists the live process groups. The input ends when this process does.
const SCRIPT: &str = r#"
while read -r line; do groups=$line; done
for group in $groups; do kill -s KILL -- "-$group"; done
rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }
"#;

#[derive(Debug)]
pub(super) struct Reaper(Mutex<(Child, Vec<u32>)>);

impl Reaper {
    pub(super) fn start(scratch: &Path) -> Result<Self> {
        let shell = Command::new("sh")
            .args(["-c", SCRIPT, "reaper"])
            .arg(scratch)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // A group of its own keeps it out of reach of the terminal's Ctrl-C.
            .process_group(0)
            .spawn()
            .context("cannot start sh")?;
        Ok(Self(Mutex::new((shell, Vec::new()))))
    }

    pub(super) fn adopt(&self, group: u32) {
        self.update(|groups| groups.push(group));
    }

    pub(super) fn forget(&self, group: u32) {
        self.update(|groups| groups.retain(|known| *known != group));
    }

    /// Has the watchdog clean up now, and waits for it.
    pub(super) fn finish(&self) {
        // `wait` closes the child's input first. If it fails there is nothing else to try.
        let _ = self.0.lock().0.wait();
    }

    fn update(&self, change: impl FnOnce(&mut Vec<u32>)) {
        let (shell, groups) = &mut *self.0.lock();
        change(groups);
        let line: String = groups.iter().map(|group| format!("{group} ")).collect();
        if let Some(input) = &mut shell.stdin {
            let _ = input.write_all(format!("{line}\n").as_bytes());
        }
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        self.finish();
    }
}
