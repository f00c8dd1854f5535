//! Translating the URL options of each broker's other clients into ours.
//!
//! A URL is often shared with programs in other languages, through one environment variable.

use super::url::Url;
use crate::{Error, Result, Secret};

/// What an option of another client means here.
#[derive(Clone, Copy)]
enum Meaning {
    /// The same as our option of this name.
    Same(&'static str),
    /// Our option of this name, as a number of milliseconds.
    Millis(&'static str),
    /// It tunes something that this client does not have, or settles with the broker itself.
    NoEffect,
    /// Whether to verify the server's certificate. Only these values, which say yes, are accepted.
    Verify(&'static [&'static str]),
    User,
    Password,
}
use Meaning::{Millis, NoEffect, Password, Same, User, Verify};

/// The options of RabbitMQ's URI specification, amqplib and pika.
const AMQP: &[(&str, Meaning)] = &[
    ("cacertfile", Same("ca")),
    ("certfile", Same("cert")),
    ("keyfile", Same("key")),
    ("server_name_indication", Same("server_name")),
    ("verify", Verify(&["verify_peer"])),
    ("connection_timeout", Millis("connect_timeout")),
    ("socket_timeout", Same("connect_timeout")),
    ("connection_name", Same("client_name")),
    ("blocked_connection_timeout", NoEffect),
    ("channel_max", NoEffect),
    ("channelMax", NoEffect),
    ("connection_attempts", NoEffect),
    ("depth", NoEffect),
    ("fail_if_no_peer_cert", NoEffect),
    ("frame_max", NoEffect),
    ("frameMax", NoEffect),
    ("locale", NoEffect),
    ("retry_delay", NoEffect),
];

/// The options of the registered `redis` scheme, ioredis, redis-py and go-redis.
const REDIS: &[(&str, Meaning)] = &[
    ("username", User),
    ("password", Password),
    ("ssl_ca_certs", Same("ca")),
    ("ssl_certfile", Same("cert")),
    ("ssl_keyfile", Same("key")),
    ("ssl_cert_reqs", Verify(&["required", "CERT_REQUIRED"])),
    ("connectTimeout", Millis("connect_timeout")),
    ("socket_connect_timeout", Same("connect_timeout")),
    ("dial_timeout", Same("connect_timeout")),
    ("connectionName", Same("client_name")),
    ("sentinelUsername", Same("sentinel_user")),
    ("sentinelPassword", Same("sentinel_password")),
    ("family", NoEffect),
    ("health_check_interval", NoEffect),
    ("keepAlive", NoEffect),
    ("maxRetriesPerRequest", NoEffect),
    ("socket_keepalive", NoEffect),
    ("socket_timeout", NoEffect),
];

/// The options of MQTT.js.
const MQTT: &[(&str, Meaning)] = &[
    ("username", User),
    ("password", Password),
    // The id is used only as a name. A broker ends a connection when another has its id, and many
    // processes share one URL.
    ("clientId", Same("client_name")),
    ("protocolVersion", Same("mqtt_version")),
    ("connectTimeout", Millis("connect_timeout")),
    ("reconnectPeriod", NoEffect),
];

/// The name under which an option is kept. On AMQP, `heartbeat=60` is the connection's, and only a
/// value with a unit is left to Moleculer.
pub(crate) fn name_of<'a>(scheme: &str, name: &'a str, value: &str) -> &'a str {
    let is_amqp = matches!(scheme, "amqp" | "amqps");
    let is_whole_number = !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit());
    if is_amqp && name == "heartbeat" && is_whole_number { "amqp_heartbeat" } else { name }
}

/// Adds an option, which may be spelt as another client spells it.
pub(crate) fn add_option(url: &mut Url, name: &str, value: Secret) -> Result<()> {
    let known = match url.scheme.as_str() {
        "amqp" | "amqps" => AMQP,
        // The version of RESP. Moleculer's own `protocol` has other values.
        "redis" | "rediss" if name == "protocol" && value.expose().ends_with(['2', '3']) => {
            return Ok(());
        }
        "redis" | "rediss" => REDIS,
        "mqtt" | "mqtts" => MQTT,
        _ => &[],
    };
    match known.iter().find(|(alias, _)| *alias == name).map(|(_, meaning)| *meaning) {
        None => url.options.push((name_of(&url.scheme, name, value.expose()).to_owned(), value)),
        Some(Same(ours)) => url.options.push((ours.to_owned(), value)),
        Some(Millis(ours)) => match value.expose().parse::<u32>() {
            // In those clients zero means no limit. Every wait here has a limit, so the default
            // stays.
            Ok(0) => {}
            Ok(millis) => url.options.push((ours.to_owned(), format!("{millis}ms").into())),
            Err(_) => {
                let why = format_args!("option {name}: it must be a number of milliseconds");
                return Err(Error::invalid(why));
            }
        },
        Some(NoEffect) => {}
        Some(Verify(yes)) if yes.contains(&value.expose()) => {}
        Some(Verify(_)) => {
            return Err(Error::invalid(format_args!(
                "option {name}: the server's certificate is always verified; \
                 name its authority with ca=FILE"
            )));
        }
        Some(User) => url.servers.iter_mut().for_each(|s| s.user = Some(value.clone())),
        Some(Password) => url.servers.iter_mut().for_each(|s| s.password = Some(value.clone())),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::Broker;

    #[test]
    fn other_clients_options_mean_the_same_as_ours() {
        for (theirs, ours) in [
            (
                "amqps://h?cacertfile=a&certfile=b&keyfile=c&verify=verify_peer&locale=en_US\
                 &connection_timeout=1500&server_name_indication=n",
                "amqps://h?ca=a&cert=b&key=c&connect_timeout=1.5s&server_name=n",
            ),
            ("redis://h?username=u&password=p&family=0", "redis://u:p@h"),
            ("mqtt://h?connectTimeout=2000", "mqtt://h?connect_timeout=2"),
        ] {
            let dial = |url| Broker::new(url).into_dial().unwrap();
            assert_eq!(dial(theirs), dial(ours), "{theirs}");
        }
    }

    #[test]
    fn verification_cannot_be_turned_off() {
        for url in ["amqps://h?verify=verify_none", "rediss://h?ssl_cert_reqs=none"] {
            assert!(Broker::new(url).into_dial().unwrap_err().to_string().contains("ca=FILE"));
        }
    }

    #[test]
    fn on_amqp_only_a_heartbeat_with_a_unit_is_moleculers() {
        let both = |mut broker: Broker| {
            ["heartbeat", "amqp_heartbeat"]
                .map(|name| broker.take_option::<String>(name).unwrap().unwrap_or_default())
        };
        assert_eq!(both("amqp://h/?heartbeat=60".into()), ["", "60"]);
        assert_eq!(both("amqp://h/?heartbeat=5s&heartbeat=60".into()), ["5s", "60"]);
        assert_eq!(
            both(Broker::new("amqp://h?heartbeat=60").option("heartbeat", "5s")),
            ["5s", "60"]
        );
        assert_eq!(both("nats://h?heartbeat=60".into()), ["60", ""]);
    }
}
