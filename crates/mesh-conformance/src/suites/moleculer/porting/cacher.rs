//! The Redis cacher while its server comes and goes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Result, ensure};
use mesh_brokers::commands::{self, Command};
use moleculer_v4::{Action, Limits, Node, Service};

use crate::lab::{Kind, Lab, MAX_WAIT, Setup, until};

pub(super) async fn outages(lab: &Lab) -> Result<()> {
    let redis = lab.private(Setup::new(Kind::Redis)).await?;
    redis.stop().await?;
    let runs = Arc::new(AtomicU64::new(0));
    let next =
        Action::new("next", move |_, (): ()| std::future::ready(Ok(runs.fetch_add(1, Relaxed))));
    let url = format!("mem://{}?cacher={}", lab.unique("cached"), redis.url());
    let service = Service::new("count").action_with(next.cache());
    let node = Node::builder(url).timeout(MAX_WAIT).service(service).start().await?;
    let next = async || node.call::<u64>("count.next", ()).await;
    let is_cached = async || next().await.ok() == Some(next().await.unwrap_or(u64::MAX));
    ensure!(next().await? < next().await?, "a result was kept without a cache");

    redis.start().await?;
    until("a cache that came late is used", is_cached).await?;

    // The entry is on disk while Redis is down, and so outlives a removal that is lost.
    let stale = next().await?;
    let connect = async || commands::redis(redis.url().into(), &Limits::default()).await;
    connect().await?.run(Command::new("SAVE")).await?;
    redis.kill().await?;
    node.cache().clean("count.**").await;
    ensure!(next().await? > stale, "a dead cache gave a result");
    redis.start().await?;
    until("the restarted cache is used", async || {
        assert_ne!(next().await.ok(), Some(stale), "the removal was lost");
        is_cached().await
    })
    .await?;

    let cached = next().await?;
    connect().await?.run(Command::new("CLIENT").arg("PAUSE").number(600_000)).await?;
    let hurried = node.call::<u64>("count.next", ()).timeout(Duration::from_secs(3)).await?;
    ensure!(hurried > cached, "a frozen cache gave a result");
    redis.kill().await?;
    node.shutdown().await;
    Ok(())
}
