//! The promises cases.

use anyhow::{Result, bail};

use crate::{lab::Lab, report::Report};

pub(super) async fn run(_lab: &Lab, _report: &Report) -> Result<()> {
    bail!("this suite has no cases")
}
