//! Patterns as people type them, in the syntax of whichever broker they know best.

use mesh_cli::Protocol;
use mesh_core::transport::pubsub;

use crate::output::note;

/// Says so on stderr if `pattern` has the wildcards of another broker, and so matches nothing.
pub(crate) fn warn_if_foreign(protocol: Protocol, pattern: Option<&str>) {
    if let Some(hint) = pattern.and_then(|pattern| hint(protocol, pattern)) {
        note(hint);
    }
}

/// Whether a watch with this pattern shows a message on `topic`, in dripline or Kaa.
pub(crate) fn matches_topic(protocol: Protocol, pattern: &str, topic: &str) -> bool {
    match protocol {
        Protocol::Kaa if pattern.starts_with("kaa.v1.") || pattern == "kaa.>" => {
            pubsub::matches(pattern, topic)
        }
        Protocol::Kaa => pubsub::matches(&format!("kaa.v1.*.{pattern}"), topic),
        _ => matches_words(&Vec::from_iter(pattern.split('.')), &Vec::from_iter(topic.split('.'))),
    }
}

fn matches_words(pattern: &[&str], words: &[&str]) -> bool {
    match (pattern, words) {
        (["#", rest @ ..], _) => (0..=words.len()).any(|skip| matches_words(rest, &words[skip..])),
        ([wanted, rest @ ..], [word, others @ ..]) => {
            (*wanted == "*" || wanted == word) && matches_words(rest, others)
        }
        _ => pattern.is_empty() && words.is_empty(),
    }
}

fn hint(protocol: Protocol, pattern: &str) -> Option<String> {
    let any = match protocol {
        Protocol::Moleculer => "**",
        Protocol::Dripline => "#",
        Protocol::Kaa => ">",
        Protocol::Ensq if pattern.split('.').any(|word| matches!(word, "*" | "**" | "#" | ">")) => {
            return Some("NSQ has no wildcards: name the topics, separated by commas".into());
        }
        Protocol::Ensq | Protocol::Postman => return None,
    };
    let is_mqtt = pattern.contains("/#") || pattern.contains("/+") || pattern.contains("+/");
    let words = pattern.split(if is_mqtt { '/' } else { '.' }).map(|word| match word {
        "**" | "#" | ">" => any,
        "+" => "*",
        word => word,
    });
    let meant = words.collect::<Vec<_>>().join(".");
    (meant != pattern).then(|| {
        format!("in {protocol}, * is one word and {any} any number; did you mean {meant:?}?")
    })
}

#[cfg(test)]
mod tests {
    use Protocol::{Dripline, Kaa, Moleculer};

    use super::*;

    #[test]
    fn another_brokers_wildcards_are_translated() {
        for (protocol, typed, meant) in [
            (Moleculer, "user.>", "user.**"),
            (Moleculer, "user/+/#", "user.*.**"),
            (Dripline, "sensor_value.**", "sensor_value.#"),
            (Kaa, "#", ">"),
        ] {
            assert!(hint(protocol, typed).unwrap().ends_with(&format!("{meant:?}?")), "{typed}");
            assert_eq!(hint(protocol, meant), None);
        }
    }

    #[test]
    fn topics_match_as_at_the_broker() {
        let matches = |topic| matches_topic(Dripline, "a.#.*", topic);
        assert_eq!(["a", "a.b", "a.b.c", "b.c"].map(matches), [false, true, true, false]);
        assert!(matches_topic(Kaa, "epr.>", "kaa.v1.service.epr.efmp.x"));
        assert!(!matches_topic(Kaa, "epr.>", "kaa.v1.service.ecr.cdtp.x"));
    }
}
