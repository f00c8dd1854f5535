//! The postman cases.
//!
//! Every peer is a sidecar that reads the same configuration file, so a case is an HTTP request
//! into one sidecar and a look at what the backend of another received.

mod fixture;
mod foreign;
mod http;
mod operating;
mod proxying;
mod replies;
mod sidecars;
mod vectors;

use anyhow::Result;
use fixture::{Implementation, SidecarFixture};
pub(super) use vectors::{check_vectors, samples};

use crate::{
    lab::{self, Kind, Lab},
    report::Report,
};

/// Runs the cases against brokers and peers.
pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let rabbit = lab.shared(Kind::Amqp).await?;
    let fixture = SidecarFixture::new(lab, &rabbit.url().replace("://", "://guest:guest@"));
    let group = |peer| report.group("postman", Kind::Amqp.label(), peer);

    sidecars::run(&fixture, &group("curl, two sidecars")).await;
    proxying::run(&fixture, &group("as a reverse proxy")).await;
    operating::run(&fixture, &group("the sidecar alone")).await;
    foreign::run(&fixture, &group("Python, by the specification"), Implementation::Spec).await;
    foreign::run(&fixture, &group("Python, like the Go program"), Implementation::LikeGo).await;
    match lab::find("postman-go") {
        Some(_) => foreign::run(&fixture, &group("postman-go"), Implementation::Go).await,
        None => group("postman-go").skip("every case", "postman-go is not on PATH"),
    }
    Ok(())
}
