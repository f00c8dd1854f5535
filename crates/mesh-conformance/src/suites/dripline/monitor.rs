//! `dl-mon` as a process.

use anyhow::{Result, ensure};
use serde_json::Value;

use super::{
    agent::program,
    peer::Peer,
    recording::{self, header, payload},
    replay::Caller,
};
use crate::{
    lab::{self, Lab, Process, Server},
    report::{Direction::*, Group},
};

pub(super) async fn run(lab: &Lab, rabbit: &Server, group: &Group) {
    let rule = "it prints every recorded message whole, passes bad ones, and stops on Ctrl-C";
    group.case(PeerCalls, rule, traffic(lab, rabbit)).await;
    let rule = "it needs a pattern, and stops when its output is closed";
    group.case(Other, rule, endings(lab, rabbit)).await;
}

async fn start(lab: &Lab, rabbit: &Server, arguments: &[&str]) -> Result<Process> {
    let monitor = lab.spawn(program(lab, "dl-mon", rabbit.port())?.args(arguments))?;
    lab::until("dl-mon listens", async || monitor.log().contains("monitoring")).await?;
    Ok(monitor)
}

async fn traffic(lab: &Lab, rabbit: &Server) -> Result<()> {
    let mut peer = Peer::start(lab, rabbit).await?;
    let patterns = ["-r", "#", "-a", "heartbeat.*", "sensor_value.#", "--json-print"];
    let mut monitor = start(lab, rabbit, &patterns).await?;
    let mut bad = recording::committed("edge_cases.jsonl")?.vectors;
    bad.retain(|line| ["sender_info_absent", "invalid_json"].contains(&recording::name(line).0));
    bad.retain(|line| line["origin"] == "synthetic");
    peer.publish(&bad).await?;

    for name in [super::ALERTS, "chunking.jsonl"] {
        let file = recording::committed(name)?;
        for step in recording::steps(&file).filter(|step| step.lines[0]["origin"] != "synthetic") {
            peer.publish(step.lines).await?;
            for role in ["request", "reply", "alert"] {
                for recorded in step.whole(role)? {
                    let printed: Value = monitor.receive().await?;
                    assert_eq!(printed["routing_key"], recorded["routing_key"]);
                    assert_eq!(printed["timestamp"], *header(&recorded, "timestamp"));
                    recording::expect_same(&printed["payload"], &payload(&recorded)?)?;
                }
            }
        }
    }
    monitor.signal("INT")?;
    let log = monitor.finish(b"").await?.expect(0)?.stderr;
    ensure!(log.matches("bad message").count() == 2, "{log}");
    peer.leave().await
}

async fn endings(lab: &Lab, rabbit: &Server) -> Result<()> {
    let mut bare = program(lab, "dl-mon", rabbit.port())?;
    lab.output(&mut bare, b"").await?.expect(4)?;

    let mut peer = Peer::start(lab, rabbit).await?;
    let mut monitor = start(lab, rabbit, &["-a", "#"]).await?;
    monitor.close_stdout();
    peer.publish(&recording::committed(super::ALERTS)?.vectors).await?;
    monitor.finish(b"").await?.expect(0)?;
    peer.leave().await
}
