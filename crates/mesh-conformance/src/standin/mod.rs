//! A stand-in for nsqd and nsqlookupd, for machines that lack them.

use anyhow::{Result, bail};

/// Runs until killed. `args` are `nsqd` or `nsqlookupd`, then that program's flags.
pub async fn main(args: &[String]) -> Result<()> {
    bail!("no stand-in for {args:?}")
}
