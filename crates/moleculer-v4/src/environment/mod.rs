//! Setting a node up from the environment variables that `moleculer-runner` reads.

mod variables;

use std::time::Duration;

use mesh_core::{Broker, Error, Result};
use serde_json::{Value, json};
use variables::Variable;
pub(crate) use variables::Variables;

use crate::{Bulkhead, Cacher, CircuitBreaker, Node, NodeBuilder, Retry, Strategy, Tracing};

/// Replaces Moleculer's "no timeout". It is about the longest that a Node.js timer can wait.
const NO_TIMEOUT: Duration = Duration::from_secs(24 * 24 * 3600);

/// Options that concern only a Node.js process, or that other nodes cannot observe.
const IGNORED: [&str; 13] = [
    "CONTEXTPARAMSCLONING",
    "DEPENDENCYINTERVAL",
    "HOTRELOAD",
    "LOGGER",
    "LOGLEVEL",
    "MAXSAFEOBJECTSIZE",
    "REGISTRY_STOPDELAY",
    "REPLCOMMANDS",
    "REPLDELIMITER",
    "SKIPPROCESSEVENTREGISTRATION",
    "TRACKING_ENABLED",
    "TRANSIT_MAXCHUNKSIZE",
    "TRANSIT_SERVICECHANGEDDEBOUNCETIME",
];

/// Boolean options of which only one value is supported here.
const FIXED: [(&str, bool); 6] = [
    ("INTERNALMIDDLEWARES", true),
    ("INTERNALSERVICES", true),
    ("TRACING_ACTIONS", true),
    ("TRANSIT_DISABLERECONNECT", false),
    ("TRANSIT_DISABLEVERSIONCHECK", false),
    ("VALIDATOR", true),
];

/// Options that this node lacks, with all that is nested in them. Other unknown variables are
/// refused only if they begin with `MOL_`, since the rest of an environment is not ours.
const UNSUPPORTED: [&str; 10] = [
    "CACHER_OPTIONS",
    "METRICS_REPORTER",
    "MIDDLEWARES",
    "REGISTRY_DISCOVERER",
    "REGISTRY_STRATEGYOPTIONS",
    "SERIALIZER_OPTIONS",
    "TRACING_EXPORTER",
    "TRACING_SAMPLING",
    "TRACING_TAGS",
    "TRANSPORTER_OPTIONS",
];

impl Node {
    /// Sets up a node from the variables that `moleculer-runner` reads, such as `TRANSPORTER`,
    /// `NAMESPACE`, `CACHER` and `MOL_REQUEST_TIMEOUT`. As there, they override the program's own
    /// settings, and the node waits for a broker that is not up yet.
    ///
    /// Fails, naming the variable, if `TRANSPORTER` is missing or one cannot be honoured.
    ///
    /// ```no_run
    /// # async fn example(service: moleculer_v4::Service) -> moleculer_v4::Result<()> {
    /// let node = moleculer_v4::Node::from_env()?.service(service).start().await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn from_env() -> Result<NodeBuilder> {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self::from_vars(std::env::vars_os().map(|(name, value)| (text(name), text(value))))
    }

    /// Like [`from_env`](Self::from_env), with these names and values as the environment.
    pub fn from_vars(
        variables: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<NodeBuilder> {
        let all = variables.into_iter().map(|(name, value)| (name.into(), value.into()));
        let mut variables = Variables::new(all);
        let broker = transporter(&mut variables)?;
        // A dry run, to report bad variables at once. They are applied for real when the node
        // starts.
        apply(variables.clone(), &mut Self::builder(&broker))?;
        let mut builder = Self::builder(broker);
        builder.environment = Some(variables);
        Ok(builder)
    }
}

fn transporter(variables: &mut Variables) -> Result<Broker> {
    let variable = variables.take("TRANSPORTER").ok_or_else(|| {
        Error::invalid("set the environment variable TRANSPORTER, as in nats://localhost:4222")
    })?;
    let value = variable.value.to_ascii_lowercase();
    let mut broker = match value.split(':').next().unwrap_or_default() {
        name @ ("kafka" | "stan" | "amqp10" | "fake") => {
            return Err(variable.unsupported(&format!("there is no {name} transporter")));
        }
        _ if value.contains("://") => Broker::new(&variable.value),
        "nats" | "redis" | "mqtt" | "amqp" => Broker::new(&format!("{value}://localhost")),
        "tcp" => Broker::new("tcp://?udp=true&listen=0.0.0.0:0"),
        _ => return Err(variable.must_be("a URL, or NATS, Redis, MQTT, AMQP or TCP")),
    };
    let in_variable =
        |error: Error| error.context(format_args!("the environment variable {}", variable.name));
    let wait = broker.take_option("wait").map_err(in_variable)?.unwrap_or(true);
    Ok(broker.option("wait", wait))
}

/// Overrides the settings of `builder` with `variables`.
pub(crate) fn apply(mut variables: Variables, builder: &mut NodeBuilder) -> Result<()> {
    let variables = &mut variables;
    identity(variables, builder)?;
    times(variables, builder)?;
    balancing(variables, builder)?;
    policies(variables, builder)?;
    cacher(variables, &mut builder.layers.cacher)?;
    tracing(variables, &mut builder.layers.tracing)?;
    let metrics = variables.flag("METRICS")?;
    override_with(&mut builder.layers.metrics, variables.flag("METRICS_ENABLED")?.or(metrics));
    refuse_the_rest(variables)
}

fn identity(variables: &mut Variables, builder: &mut NodeBuilder) -> Result<()> {
    let config = &mut builder.config;
    override_with(&mut config.id, variables.text("NODEID"));
    override_with(&mut config.namespace, variables.text("NAMESPACE"));
    let serializers = "JSON, JSONExt, MsgPack, Notepack, CBOR, ProtoBuf or Avro";
    let serializer = variables.parse("SERIALIZER", serializers, |name| name.parse().ok())?;
    override_with(&mut config.serializer, serializer);

    // The runner overrides the members that `metadata` has, and a `MOL_` variable adds one.
    let Some(metadata) = config.metadata.as_object_mut() else { return Ok(()) };
    let added = variables.rest().filter_map(|(_, one)| one.name.strip_prefix("MOL_METADATA__"));
    let added: Vec<_> = added.filter(|name| !name.contains("__")).map(camel_case).collect();
    for name in Vec::from_iter(metadata.keys().cloned().chain(added)) {
        if let Some(text) = variables.text(&format!("METADATA_{}", name.to_ascii_uppercase())) {
            let scalar = text.parse().ok().filter(|v: &Value| v.is_number() || v.is_boolean());
            metadata.insert(name, scalar.unwrap_or(text.into()));
        }
    }
    Ok(())
}

fn times(variables: &mut Variables, builder: &mut NodeBuilder) -> Result<()> {
    let config = &mut builder.config;
    let mut timeout = |option| {
        let millis = variables.number(option)?;
        Ok::<_, Error>(
            millis.map(|millis| crate::policy::from_millis(millis).unwrap_or(NO_TIMEOUT)),
        )
    };
    override_with(&mut config.timeout, timeout("REQUESTTIMEOUT")?);
    override_with(&mut config.dependency_timeout, timeout("DEPENDENCYTIMEOUT")?);
    override_with(&mut config.limits.shutdown_grace, timeout("TRACKING_SHUTDOWNTIMEOUT")?);
    let mut seconds =
        |option| Ok::<_, Error>(variables.number(option)?.map(Duration::from_secs_f64));
    override_with(&mut config.heartbeat_interval, seconds("HEARTBEATINTERVAL")?);
    override_with(&mut config.heartbeat_timeout, seconds("HEARTBEATTIMEOUT")?);
    Ok(())
}

fn balancing(variables: &mut Variables, builder: &mut NodeBuilder) -> Result<()> {
    let config = &mut builder.config;
    override_with(&mut config.disable_balancer, variables.flag("DISABLEBALANCER")?);
    override_with(&mut config.defaults.prefer_local, variables.flag("REGISTRY_PREFERLOCAL")?);
    let shard_key = variables.text("REGISTRY_STRATEGYOPTIONS_SHARDKEY");
    let strategy = |name: &str| {
        let strategy = json!({"strategy": name, "strategyOptions": {"shardKey": shard_key}});
        Strategy::advertised(&strategy)
            .filter(|_| shard_key.is_some() || !name.eq_ignore_ascii_case("shard"))
    };
    let strategies = "RoundRobin, Random, CpuUsage, Latency, or Shard with a shardKey";
    override_with(
        &mut config.defaults.strategy,
        variables.parse("REGISTRY_STRATEGY", strategies, strategy)?,
    );
    if let Some(discoverer) = variables.take("REGISTRY_DISCOVERER") {
        let url = match discoverer.value.to_ascii_lowercase().as_str() {
            "local" => return Ok(()),
            "redis" => "redis://localhost",
            url if url.starts_with("redis") => &discoverer.value,
            _ => return Err(discoverer.unsupported("the discoverers are Local and Redis")),
        };
        builder.broker = builder.broker.clone().option("discoverer", url);
    }
    Ok(())
}

fn policies(variables: &mut Variables, builder: &mut NodeBuilder) -> Result<()> {
    let config = &mut builder.config;
    let level = variables.number("MAXCALLLEVEL")?;
    override_with(
        &mut config.max_call_level,
        level.map(|level| (level >= 1.0).then_some(level as u32)),
    );
    let queue = variables.number("TRANSIT_MAXQUEUESIZE")?.filter(|size| *size >= 1.0);
    override_with(&mut config.limits.pending_calls, queue.map(|size| size as usize));

    let mut policy = |prefix: &str, members: &[&str]| {
        let mut policy = json!({"enabled": variables.flag(&format!("{prefix}_ENABLED"))?});
        for member in members {
            policy[member] =
                variables.number(&format!("{prefix}_{}", member.to_uppercase()))?.into();
        }
        Ok::<_, Error>(policy)
    };
    let defaults = &mut config.defaults;
    let retry = policy("RETRYPOLICY", &["retries", "delay", "maxDelay", "factor"])?;
    defaults.retry = Retry::resolve(defaults.retry, &retry);
    let breaker =
        policy("CIRCUITBREAKER", &["threshold", "windowTime", "minRequestCount", "halfOpenTime"])?;
    defaults.breaker = CircuitBreaker::resolve(defaults.breaker, &breaker);
    let bulkhead = policy("BULKHEAD", &["concurrency", "maxQueueSize"])?;
    config.bulkhead = Bulkhead::resolve(config.bulkhead, &bulkhead);
    Ok(())
}

fn cacher(variables: &mut Variables, cacher: &mut Option<Cacher>) -> Result<()> {
    for option in ["CACHER", "CACHER_TYPE", "CACHER_OPTIONS_REDIS"] {
        let parse =
            |text: &str| if text == "false" { Some(None) } else { text.parse().ok().map(Some) };
        if let Some(store) = variables.parse(option, "Memory, Redis or a redis:// URL", parse)? {
            let options = cacher.take().unwrap_or_else(Cacher::memory);
            *cacher = store.map(|store| options.with_store_of(store));
        }
    }
    if let Some(seconds) = variables.number("CACHER_OPTIONS_TTL")? {
        *cacher = cacher.take().map(|cacher| cacher.ttl(Duration::from_secs_f64(seconds)));
    }
    if let Some(prefix) = variables.text("CACHER_OPTIONS_PREFIX") {
        *cacher = cacher.take().map(|cacher| cacher.prefix(prefix));
    }
    if let Some(length) = variables.number("CACHER_OPTIONS_MAXPARAMSLENGTH")? {
        *cacher = cacher.take().map(|cacher| cacher.max_params_length(length as usize));
    }
    Ok(())
}

fn tracing(variables: &mut Variables, setting: &mut Option<Tracing>) -> Result<()> {
    let enabled = variables.flag("TRACING")?;
    let enabled = variables.flag("TRACING_ENABLED")?.or(enabled);
    let exporter = variables.take("TRACING_EXPORTER");
    let exporter = variables.take("TRACING_EXPORTER_TYPE").or(exporter);
    let base_url =
        variables.text("TRACING_EXPORTER_OPTIONS_BASEURL").or(variables.text("ZIPKIN_URL"));
    let interval = variables.number("TRACING_EXPORTER_OPTIONS_INTERVAL")?;
    let (events, rate) =
        (variables.flag("TRACING_EVENTS")?, variables.number("TRACING_SAMPLING_RATE")?);
    if !enabled.unwrap_or(setting.is_some() || exporter.is_some()) {
        *setting = None;
        return Ok(());
    }
    let mut tracing = setting.take().unwrap_or_default();
    if let Some(exporter) = exporter {
        tracing.destinations.clear();
        tracing = match exporter.value.to_ascii_lowercase().as_str() {
            "event" => tracing.export_event(),
            "zipkin" => {
                tracing.export_zipkin(base_url.as_deref().unwrap_or("http://localhost:9411"))
            }
            _ => {
                return Err(
                    exporter.unsupported("of Moleculer's exporters there are Event and Zipkin")
                );
            }
        };
    }
    override_with(&mut tracing.interval, interval.map(Duration::from_secs_f64));
    override_with(&mut tracing.events, events);
    override_with(&mut tracing.sample_rate, rate);
    *setting = Some(tracing);
    Ok(())
}

fn refuse_the_rest(variables: &mut Variables) -> Result<()> {
    for (option, position) in FIXED {
        let fits = |one: &Variable| {
            let value = one.value.to_ascii_lowercase();
            crate::js::parse_flag(&value) == Some(position)
                || (option == "VALIDATOR" && value == "fastest")
        };
        if let Some(variable) = variables.take(option).filter(|one| !fits(one)) {
            return Err(variable.unsupported(&format!("it is always {position} on this node")));
        }
    }
    for (option, variable) in variables.rest() {
        let is_in = |list: &[&str]| {
            let nested = |rest: &str| rest.is_empty() || rest.starts_with('_');
            list.iter().any(|parent| option.strip_prefix(parent).is_some_and(nested))
        };
        if is_in(&UNSUPPORTED) || (variable.name.starts_with("MOL_") && !is_in(&IGNORED)) {
            return Err(variable.unsupported("this node has no such option"));
        }
    }
    Ok(())
}

fn override_with<T>(setting: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *setting = value;
    }
}

/// `DATA_CENTER` becomes `dataCenter`.
fn camel_case(name: &str) -> String {
    let mut words = name.split('_').map(str::to_ascii_lowercase);
    let first = words.next().unwrap_or_default();
    words.fold(first, |name, mut word| {
        word.get_mut(..1).map(str::make_ascii_uppercase);
        name + &word
    })
}
