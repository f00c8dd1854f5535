//! A service's hooks, and strategies of a program's own.

use std::future::{Ready, ready};

use moleculer_v4::{Action, Content, Context, Error, Result, Service, Strategy};
use serde_json::json;

use crate::support::{Cluster, settle, test_service};

fn append(mark: &'static str) -> impl Fn(Context, Content) -> Ready<Result<Content>> {
    move |_, text| ready(text.decode::<String>().and_then(|text| Content::new(text + mark)))
}

#[tokio::test(start_paused = true)]
async fn hooks_run_in_the_order_of_node_js() {
    let service = Service::new("s")
        .after("*", append(" after-all"))
        .after("echo", append(" after-1"))
        .after("ec*|fail", append(" after-2"))
        .before("echo", append(" before-1"))
        .before("fail|echo", append(" before-2"))
        .before("*", append(" before-all"))
        .on_error("*", |_, error| ready(Content::new(format!("{error} error-all"))))
        .on_error("fail", |_, error| ready(Err(Error::failed(format!("{error} error-1")))))
        .action("echo", |_, text: String| ready(Ok(text + " handler")))
        .action("fail", |_, text: String| ready(Err::<(), _>(Error::failed(text))));
    let node = Cluster::new().node("a", service).await;
    let trail = async |action| node.call::<String>(action, ">").await.unwrap();
    assert_eq!(
        trail("s.echo").await,
        "> before-all before-1 before-2 handler after-1 after-2 after-all"
    );
    assert_eq!(trail("s.fail").await, "> before-all before-2 error-1 error-all");
}

#[tokio::test(start_paused = true)]
async fn a_hook_for_a_misspelt_action_is_refused() {
    let service = test_service().before("eccho", append(""));
    let error = Cluster::new().builder("a").service(service).start().await.unwrap_err();
    assert!(error.to_string().ends_with(r#"matches no action; did you mean "echo"?"#), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_custom_strategy_sees_the_call_and_the_instances() {
    let cluster = Cluster::new();
    let mut servers = Vec::new();
    for (id, zone) in [("a", "us"), ("b", "eu"), ("c", "asia")] {
        let builder = cluster.builder(id).metadata(json!({"zone": zone}));
        servers.push(builder.service(test_service()).start().await.unwrap());
    }
    let by_zone = Strategy::custom(|ctx, params, instances| {
        assert_eq!(ctx.name(), "test.where");
        let zone: String = params.parse().unwrap();
        instances.iter().position(|one| one.metadata["zone"] == zone).expect("no such zone")
    });
    let caller = cluster.builder("caller").strategy(by_zone.clone()).start().await.unwrap();
    settle().await;
    for (zone, node) in [("eu", "b"), ("asia", "c"), ("eu", "b"), ("moon", "a")] {
        assert_eq!(caller.call::<String>("test.where", zone).await.unwrap(), node);
    }
    let action = Action::new("a", |_, (): ()| ready(Ok(()))).strategy(by_zone);
    let error = caller.add_service(Service::new("s").action_with(action)).await.unwrap_err();
    assert!(error.to_string().contains("NodeBuilder::strategy"), "{error}");
}
