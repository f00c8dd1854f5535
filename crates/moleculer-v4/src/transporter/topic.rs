//! The names under which packets travel.

use std::sync::Arc;

use mesh_core::{Error, Result, transport::pubsub::Subject};

use crate::wire::Kind;

/// Where a packet is sent.
#[derive(Clone, Debug)]
pub(crate) struct Topic {
    pub(crate) kind: Kind,
    /// The receiving node, or `None` for a broadcast or a packet that the broker balances.
    pub(crate) node: Option<Arc<str>>,
    pub(crate) subject: Subject,
    /// For a balanced event, the queue of the subscription that it matches.
    pub(super) queue: Option<Arc<str>>,
}

/// Makes the topics of one namespace.
#[derive(Clone, Debug)]
pub(crate) struct Topics {
    pub(super) prefix: String,
    pub(super) separator: char,
}

impl Topics {
    pub(super) fn new(namespace: &str, separator: char) -> Result<Self> {
        if !matches!(separator, '.' | '/') {
            return Err(Error::invalid("option separator: it must be . or /"));
        }
        let prefix = match namespace {
            "" => "MOL".to_owned(),
            namespace => format!("MOL-{namespace}"),
        };
        Subject::new(prefix.as_str()).map_err(|error| error.context("bad namespace"))?;
        Ok(Self { prefix, separator })
    }

    pub(crate) fn to_all(&self, kind: Kind) -> Result<Topic> {
        self.topic(kind, None, &[kind.as_str()])
    }

    pub(crate) fn to_node(&self, kind: Kind, node: &Arc<str>) -> Result<Topic> {
        if node.is_empty() {
            return Err(Error::invalid("a node id cannot be empty"));
        }
        self.topic(kind, Some(node.clone()), &[kind.as_str(), node])
    }

    pub(crate) fn to_action(&self, action: &str) -> Result<Topic> {
        self.topic(Kind::Request, None, &["REQB", action])
    }

    /// Returns the topic of a balanced event. Node.js names an AMQP queue after the subscription's
    /// pattern, so the pattern is needed as well as the event's name.
    pub(crate) fn to_group(&self, group: &str, event: &str, pattern: &str) -> Result<Topic> {
        Ok(Topic {
            queue: Some(self.name(&["EVENTB", group, pattern]).into()),
            ..self.topic(Kind::Event, None, &["EVENTB", group, event])?
        })
    }

    /// Returns the part of a topic's name that follows the namespace.
    pub(crate) fn strip<'a>(&self, name: &'a str) -> Option<&'a str> {
        name.strip_prefix(&self.prefix)?.strip_prefix(self.separator)
    }

    pub(super) fn name(&self, tokens: &[&str]) -> String {
        let mut name = self.prefix.clone();
        for token in tokens {
            name.push(self.separator);
            name.push_str(token);
        }
        name
    }

    fn topic(&self, kind: Kind, node: Option<Arc<str>>, tokens: &[&str]) -> Result<Topic> {
        Ok(Topic { kind, node, subject: Subject::new(self.name(tokens))?, queue: None })
    }
}
