//! Kaa's three forms of subject.

use std::{borrow::Cow, fmt, str::FromStr};

use mesh_core::{Error, Result, transport::pubsub};

/// A valid `kaa.v1` subject.
///
/// ```
/// use kaa_ism::wire::{Parts, Subject};
///
/// let subject = Subject::replica("r1", "esp", "ExtensionData")?;
/// assert_eq!(subject.with_last_token("ClientData")?.as_str(), "kaa.v1.replica.r1.esp.ClientData");
///
/// let parsed: Subject = "kaa.v1.events.epr.endpoint.lifecycle.registered".parse()?;
/// assert!(matches!(parsed.parts(), Parts::Event { originator: "epr", extra: None, .. }));
/// assert!(Subject::service("a.b", "esp", "ClientData").is_err());
/// # Ok::<(), kaa_ism::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subject(pubsub::Subject);

/// What a [`Subject`] says.
///
/// [`Subject`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Parts<'a> {
    /// A subject for any one replica of an instance.
    Service {
        /// The instance that is addressed.
        instance: &'a str,
        /// The protocol's token.
        protocol: &'a str,
        /// The message type, which may span several tokens.
        message_type: &'a str,
    },
    /// A subject for one particular replica.
    Replica {
        /// The replica that is addressed.
        replica: &'a str,
        /// The protocol's token.
        protocol: &'a str,
        /// The message type, which may span several tokens.
        message_type: &'a str,
    },
    /// The subject of an event.
    Event {
        /// The instance that emitted the event.
        originator: &'a str,
        /// What the event is about.
        entity_type: &'a str,
        /// The family of events.
        event_group: &'a str,
        /// What happened.
        event_type: &'a str,
        /// The tokens after the event type.
        extra: Option<&'a str>,
    },
}

/// A pattern of event subjects, in which `*` is any one token and a final `>` one or more.
///
/// ```
/// use kaa_ism::wire::{Filter, Subject};
///
/// let filter = Filter::events("*.endpoint.lifecycle.*")?;
/// assert!(filter.matches(&Subject::event("epr", "endpoint", "lifecycle", "registered")?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Filter(String);

impl Subject {
    /// `kaa.v1.service.{instance}.{protocol}.{message_type}`. Only the type may hold dots.
    pub fn service(instance: &str, protocol: &str, message_type: &str) -> Result<Self> {
        Self::targeted(Scope::Service, instance, protocol, message_type)
    }

    /// `kaa.v1.replica.{replica}.{protocol}.{message_type}`. Only the type may hold dots.
    pub fn replica(replica: &str, protocol: &str, message_type: &str) -> Result<Self> {
        Self::targeted(Scope::Replica, replica, protocol, message_type)
    }

    /// `kaa.v1.events.{originator}.{entity_type}.{event_group}.{event_type}`.
    pub fn event(
        originator: &str,
        entity_type: &str,
        event_group: &str,
        event_type: &str,
    ) -> Result<Self> {
        let path = [
            token("an entity type", entity_type)?,
            token("an event group", event_group)?,
            token("an event type", event_type)?,
        ];
        Scope::Events.subject(originator, &path.join(".")).map(Self)
    }

    /// This subject followed by one or more dot-separated tokens.
    pub fn with_extra(&self, extra: &str) -> Result<Self> {
        format!("{self}.{}", tokens("a token", extra)?).parse()
    }

    /// This subject with its last token replaced: where a response of another type goes.
    pub fn with_last_token(&self, last: &str) -> Result<Self> {
        let (kept, _) = self.as_str().rsplit_once('.').unwrap_or_default();
        format!("{kept}.{}", token("a token", last)?).parse()
    }

    /// The subject's tokens by name.
    pub fn parts(&self) -> Parts<'_> {
        let (scope, name, path) = split(self.as_str()).expect("checked on construction");
        let (first, rest) = path.split_once('.').unwrap_or_default();
        let mut event = rest.splitn(3, '.');
        match scope {
            Scope::Service => {
                Parts::Service { instance: name, protocol: first, message_type: rest }
            }
            Scope::Replica => Parts::Replica { replica: name, protocol: first, message_type: rest },
            Scope::Events => Parts::Event {
                originator: name,
                entity_type: first,
                event_group: event.next().unwrap_or_default(),
                event_type: event.next().unwrap_or_default(),
                extra: event.next(),
            },
        }
    }

    /// The subject as text.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub(crate) fn checked(subject: pubsub::Subject) -> Result<Self> {
        Address::parse(subject.as_str())?;
        Ok(Self(subject))
    }

    pub(crate) fn into_inner(self) -> pubsub::Subject {
        self.0
    }

    fn targeted(scope: Scope, name: &str, protocol: &str, message_type: &str) -> Result<Self> {
        let path = [token("a protocol", protocol)?, tokens("a message type", message_type)?];
        scope.subject(name, &path.join(".")).map(Self)
    }
}

impl FromStr for Subject {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::checked(pubsub::Subject::new(text)?)
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Filter {
    /// The events that match `pattern`, which starts at the originator: `*.endpoint.lifecycle.*`,
    /// `epr.endpoint.>`. It may also be written in full, from `kaa.v1.events.`.
    pub fn events(pattern: &str) -> Result<Self> {
        let tail = pattern.strip_prefix(Scope::Events.prefix()).unwrap_or(pattern);
        let full = [Scope::Events.prefix(), tail].concat();
        pubsub::check_pattern(&full)?;
        for part in tail.split('.').filter(|part| !matches!(*part, "*" | ">")) {
            token("a token of a filter", part)?;
        }
        if tail.split('.').count() < 4 && !tail.ends_with('>') {
            return Err(Error::invalid(format_args!(
                "{pattern:?} can match no event: write originator.entity-type.event-group.event-type, \
                 with * for any one of them or a final > for the rest"
            )));
        }
        Ok(Self(full))
    }

    /// Whether a listener with this filter receives `subject`.
    pub fn matches(&self, subject: &Subject) -> bool {
        pubsub::matches(&self.0, subject.as_str())
    }

    /// The NATS pattern.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The third token of a subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Service,
    Replica,
    Events,
}

impl Scope {
    pub(crate) fn prefix(self) -> &'static str {
        match self {
            Self::Service => "kaa.v1.service.",
            Self::Replica => "kaa.v1.replica.",
            Self::Events => "kaa.v1.events.",
        }
    }

    pub(crate) fn check_name(self, name: &str) -> Result<&str> {
        token(if self == Self::Replica { "a replica id" } else { "an instance name" }, name)
    }

    pub(crate) fn subject(self, name: &str, path: &str) -> Result<pubsub::Subject> {
        pubsub::Subject::new([self.prefix(), self.check_name(name)?, ".", path].concat())
    }
}

/// The parts of a subject that routing needs.
#[derive(Debug)]
pub(crate) struct Address<'a> {
    pub(crate) scope: Scope,
    /// The instance or replica.
    pub(crate) name: &'a str,
    /// The tokens after the name, without the call number.
    pub(crate) path: Cow<'a, str>,
    /// The `~17` of `kaa.v1.replica.r1.esp.~17.ExtensionData`, a reply subject for one call alone.
    pub(crate) serial: Option<u64>,
}

impl<'a> Address<'a> {
    pub(crate) fn parse(subject: &'a str) -> Result<Self> {
        let (scope, name, path) = split(subject).ok_or_else(|| {
            Error::invalid(format_args!(
                "{subject:?} is not a Kaa subject: kaa.v1.service.instance.protocol.type, \
                 kaa.v1.replica.id.protocol.type or kaa.v1.events.instance.entity.group.type"
            ))
        })?;
        let numbered = || {
            let (protocol, rest) = (scope == Scope::Replica).then(|| first_token(path))??;
            let (serial, message_type) = rest.strip_prefix('~')?.split_once('.')?;
            Some((Some(serial.parse().ok()?), [protocol, message_type].join(".").into()))
        };
        let (serial, path) = numbered().unwrap_or((None, path.into()));
        Ok(Self { scope, name, path, serial })
    }
}

/// Checks a name that becomes one token.
pub(crate) fn token<'a>(what: &str, name: &'a str) -> Result<&'a str> {
    let unfit = |c: char| matches!(c, '.' | '*' | '>') || c.is_whitespace() || c.is_control();
    match name.chars().find(|&c| unfit(c)) {
        Some(c) => Err(Error::invalid(format_args!("{name:?} cannot be {what}: it holds {c:?}"))),
        None if name.is_empty() => Err(Error::invalid(format_args!("{what} cannot be empty"))),
        None => Ok(name),
    }
}

/// Checks a name that may span several tokens.
pub(crate) fn tokens<'a>(what: &str, name: &'a str) -> Result<&'a str> {
    name.split('.').try_for_each(|part| token(what, part).map(drop))?;
    Ok(name)
}

fn split(subject: &str) -> Option<(Scope, &str, &str)> {
    let in_scope = |scope: Scope| Some((scope, subject.strip_prefix(scope.prefix())?));
    let (scope, rest) = in_scope(Scope::Service)
        .or_else(|| in_scope(Scope::Replica))
        .or_else(|| in_scope(Scope::Events))?;
    let (name, path) = first_token(rest)?;
    let (_, tail) = first_token(path)?;
    (scope != Scope::Events || tail.contains('.')).then_some((scope, name, path))
}

/// Splits at the first dot, several times as fast as `split_once`.
#[inline]
fn first_token(subject: &str) -> Option<(&str, &str)> {
    let dot = memchr::memchr(b'.', subject.as_bytes())?;
    Some((&subject[..dot], &subject[dot + 1..]))
}
