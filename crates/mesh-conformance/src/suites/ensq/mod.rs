//! The ensq cases.

use anyhow::{Result, bail};

use crate::{
    lab::Lab,
    report::{Group, Report},
    vectors::{Sample, VectorFile},
};

/// Runs the cases against brokers and peers.
pub(super) async fn run(_lab: &Lab, _report: &Report) -> Result<()> {
    bail!("this suite has no cases")
}

/// Checks one file of vectors, without a broker or peer. An unknown file is an error.
pub(super) async fn check_vectors(_lab: &Lab, file: &VectorFile, _group: &Group) -> Result<()> {
    bail!("nothing checks {}", file.name)
}

/// The bytes in a file that a decoder reads.
pub(super) fn samples(file: &VectorFile) -> Result<Vec<Sample>> {
    bail!("nothing reads {}", file.name)
}
