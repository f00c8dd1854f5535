//! The variables of `moleculer-runner`.

use moleculer_v4::{Cacher, Node, NodeBuilder, Result};
use serde_json::{Value, json};

use crate::support::{Cluster, SECOND};

/// `variables` is `NAME=value` pairs, separated by spaces.
fn builder(variables: &str) -> Result<NodeBuilder> {
    let all = format!("TRANSPORTER={} {variables}", Cluster::new().url);
    Node::from_vars(all.split_whitespace().filter_map(|pair| pair.split_once('=')))
}

#[tokio::test(start_paused = true)]
async fn variables_override_the_program_and_mol_variables_override_both() {
    let variables = "NODEID=n1 NAMESPACE= SERIALIZER=MsgPack MOL_REQUEST_TIMEOUT=2500 REQUESTTIMEOUT=1 \
        HEARTBEATINTERVAL=0 CIRCUITBREAKER_ENABLED=true CIRCUITBREAKER_THRESHOLD=0.25 \
        MOL_RETRY_POLICY__ENABLED=TRUE RETRYPOLICY_RETRIES=2 BULKHEAD_CONCURRENCY=3 \
        REGISTRY_STRATEGY=Random MOL_METADATA__DATA_CENTER=7 METADATA_ZONE=eu METRICS_ENABLED=true \
        CACHER=false LOGLEVEL=info MOL_LOG_LEVEL=info SERVICES=api METRICS_PORT=tcp://10.0.0.1:80";
    let builder = builder(variables).unwrap().id("own").namespace("own").timeout(SECOND);
    let node =
        builder.metadata(json!({"zone": "us"})).cacher(Cacher::memory()).start().await.unwrap();
    let options: Value = node.call("$node.options", ()).await.unwrap();
    for (path, value) in [
        ("/nodeID", json!("n1")),
        ("/namespace", json!("own")),
        ("/serializer", json!("msgpack")),
        ("/requestTimeout", json!(2500)),
        ("/heartbeatInterval", json!(0)),
        ("/circuitBreaker/threshold", json!(0.25)),
        ("/retryPolicy/retries", json!(2)),
        ("/bulkhead/enabled", json!(false)),
        ("/registry/strategy", json!("Random")),
        ("/metadata", json!({"zone": "eu", "dataCenter": 7})),
    ] {
        assert_eq!(options.pointer(path), Some(&value), "{path}");
    }
    node.call::<Vec<Value>>("$node.metrics", ()).await.unwrap();
    node.cache().set("k", &1, None).await.unwrap();
    assert_eq!(node.cache().get::<u8>("k").await.unwrap(), None);
}

#[test]
fn a_variable_that_cannot_be_honoured_is_named_and_not_quoted() {
    for variable in [
        "MOL_TRANSPORTER=kafka://u:hunter2@h:9092",
        "MOL_TRANSPORTER=nats://u:hunter2@h:port",
        "SERIALIZER=Thrift",
        "CACHER=memcached://u:hunter2@h",
        "REQUESTTIMEOUT=10s",
        "REGISTRY_STRATEGY=Shard",
        "REGISTRY_DISCOVERER=etcd3://u:hunter2@h",
        "TRACING_EXPORTER=Datadog",
        "METRICS_REPORTER_TYPE=Prometheus",
        "VALIDATOR=false",
        "TRANSIT_DISABLERECONNECT=true",
        "MOL_NO_SUCH__OPTION=1",
    ] {
        let error = builder(variable).unwrap_err().to_string();
        let name = variable.split('=').next().unwrap();
        assert!(
            error.contains(&format!("variable {name}")) && !error.contains("hunter2"),
            "{error}"
        );
    }
    let error = Node::from_vars([("NAMESPACE", "dev")]).unwrap_err();
    assert!(error.to_string().contains("TRANSPORTER"));
    assert!(!format!("{:?}", builder("TOKEN=hunter2").unwrap()).contains("hunter2"));
}
