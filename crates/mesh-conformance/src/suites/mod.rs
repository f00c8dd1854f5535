//! The cases, a module for each protocol and for each concern that spans them.

mod bridge;
mod brokers;
pub mod channels;
mod cli;
mod dl_serve;
mod dripline;
mod ensq;
mod kaa;
mod moleculer;
pub mod operations;
mod postman;
mod promises;

use std::{panic::AssertUnwindSafe, path::Path};

use anyhow::Result;
use futures_util::{FutureExt, future::LocalBoxFuture};

use crate::{
    lab::Lab,
    report::{Direction, Group, Report, panicked},
    vectors::{Sample, VectorFile},
};

type Running<'a> = LocalBoxFuture<'a, Result<()>>;

/// Cases that can be asked for by one name.
#[derive(Debug)]
pub struct Suite {
    /// Its name on the command line.
    pub name: &'static str,
    /// Its vectors, if it is a protocol.
    pub vectors: Option<Vectors>,
    cases: for<'a> fn(&'a Lab, &'a Report) -> Running<'a>,
}

/// How a protocol's vectors are used.
#[derive(Debug)]
pub struct Vectors {
    /// The protocol's crate, which names the folder of its vectors.
    pub folder: &'static str,
    /// The decodable bytes in a file.
    pub samples: fn(&VectorFile) -> Result<Vec<Sample>>,
    check: for<'a> fn(&'a Lab, &'a VectorFile, &'a Group) -> Running<'a>,
}

macro_rules! suite {
    ($name:ident) => {
        Suite {
            name: stringify!($name),
            vectors: None,
            cases: |lab, report| Box::pin($name::run(lab, report)),
        }
    };
    ($name:ident, $folder:literal) => {
        Suite {
            vectors: Some(Vectors {
                folder: $folder,
                samples: $name::samples,
                check: |lab, file, group| Box::pin($name::check_vectors(lab, file, group)),
            }),
            ..suite!($name)
        }
    };
}

/// Every suite, in the order of a full run.
pub const ALL: &[Suite] = &[
    suite!(brokers),
    suite!(operations),
    suite!(moleculer, "moleculer-v4"),
    suite!(channels),
    suite!(postman, "postman"),
    suite!(dripline, "dripline"),
    suite!(dl_serve),
    suite!(ensq, "ensq-rpc"),
    suite!(kaa, "kaa-ism"),
    suite!(cli),
    suite!(bridge),
    suite!(promises),
];

impl Suite {
    /// Whether `name` is its own or its crate's.
    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.vectors.as_ref().is_some_and(|vectors| vectors.folder == name)
    }

    /// Runs its cases against brokers and peers.
    pub async fn run_cases(&self, lab: &Lab, report: &Report) {
        let group = report.group(self.name, "-", "-");
        guard(&group, "setting up", (self.cases)(lab, report)).await;
    }

    /// Checks the files of its own folder under `top`. That needs no broker or peer.
    pub async fn check_vectors(&self, lab: &Lab, report: &Report, top: &Path) {
        let Some(vectors) = &self.vectors else { return };
        let group = report.group(self.name, "-", "vectors");
        match VectorFile::read_folder(&top.join(vectors.folder)) {
            Ok(files) => {
                for file in &files {
                    guard(&group, &file.name, (vectors.check)(lab, file, &group)).await;
                }
            }
            Err(error) => group.record(Direction::Other, "reading the vectors", Err(error)),
        }
    }
}

/// Records a failure outside any case.
async fn guard(group: &Group, what: &str, work: Running<'_>) {
    let ended = AssertUnwindSafe(work).catch_unwind().await;
    if let Err(error) = ended.unwrap_or_else(|panic| Err(panicked(&*panic))) {
        group.record(Direction::Other, what, Err(error));
    }
}
