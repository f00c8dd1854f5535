//! The postman cases.
//!
//! Every peer is a sidecar that reads the same configuration file, so a case is an HTTP request
//! into one sidecar and a look at what the backend of another received.

mod foreign;
mod http;
mod operating;
mod proxying;
mod replies;
mod rig;
mod sidecars;
mod vectors;

use anyhow::Result;
use rig::{Make, Rig};
pub(super) use vectors::{check_vectors, samples};

use crate::{
    lab::{self, Kind, Lab},
    report::Report,
};

/// Runs the cases against brokers and peers.
pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let rabbit = lab.shared(Kind::Amqp).await?;
    let rig = Rig::new(lab, &rabbit.url().replace("://", "://guest:guest@"));
    let group = |peer| report.group("postman", Kind::Amqp.label(), peer);

    sidecars::run(&rig, &group("curl, two sidecars")).await;
    proxying::run(&rig, &group("as a reverse proxy")).await;
    operating::run(&rig, &group("the sidecar alone")).await;
    foreign::run(&rig, &group("Python, by the specification"), Make::Spec).await;
    foreign::run(&rig, &group("Python, like the Go program"), Make::LikeGo).await;
    match lab::find("postman-go") {
        Some(_) => foreign::run(&rig, &group("postman-go"), Make::Go).await,
        None => group("postman-go").skip("every case", "postman-go is not on PATH"),
    }
    Ok(())
}
