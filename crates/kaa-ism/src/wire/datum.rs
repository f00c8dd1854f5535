//! Reading single fields of a payload without decoding the rest.

use std::time::Duration;

use bytes::Bytes;
use mesh_core::{Error, Result};

use super::{
    Layout, Reader, Schema, Writer,
    schema::{Field, Kind, Role},
    value::ARMS,
};

/// A payload whose schema is known.
#[derive(Clone, Copy)]
pub(crate) struct Datum<'a> {
    pub(crate) schema: &'static Schema,
    pub(super) payload: &'a [u8],
    pub(super) layout: Layout,
}

/// The common fields of a payload. Those that its record lacks are empty.
#[derive(Debug, Default)]
pub(crate) struct Head<'a> {
    pub(crate) correlation_id: &'a str,
    pub(crate) originator: Option<&'a str>,
    timestamp: i64,
    timeout: i64,
}

impl<'a> Datum<'a> {
    pub(crate) fn new(schema: &'static Schema, payload: &'a [u8], layout: Layout) -> Self {
        Self { schema, payload, layout }
    }

    /// Reads the common fields. The originator usually comes last, so it is read only on request.
    pub(crate) fn head(self, with_originator: bool) -> Result<Head<'a>> {
        let wanted = |field: &Field| match field.role {
            Role::CorrelationId | Role::Timestamp | Role::Timeout => true,
            role => with_originator && role == Role::Originator,
        };
        if !with_originator && let Some(head) = self.leading_head() {
            return Ok(head);
        }
        let mut head = Head::default();
        self.visit(wanted, |field, reader| {
            match field.role {
                Role::CorrelationId => head.correlation_id = reader.str()?,
                Role::Timestamp => head.timestamp = reader.long()?,
                Role::Timeout => head.timeout = reader.long()?,
                _ => head.originator = Some(reader.str()?),
            }
            Ok(())
        })?;
        Ok(head)
    }

    /// Reads the common fields quickly if the record begins with them, as most do. Returns `None`
    /// for any other record, and for a payload that does not decode.
    fn leading_head(self) -> Option<Head<'a>> {
        let is = |field: &Field, role| field.role == role && field.is_always_present();
        let [id, timestamp, timeout, ..] = self.schema.fields else {
            return None;
        };
        if !(is(id, Role::CorrelationId)
            && is(timestamp, Role::Timestamp)
            && is(timeout, Role::Timeout))
        {
            return None;
        }
        let mut reader = Reader::new(self.payload, self.layout);
        Some(Head {
            correlation_id: reader.str().ok()?,
            timestamp: reader.long().ok()?,
            timeout: reader.long().ok()?,
            originator: None,
        })
    }

    /// Returns `statusCode` and `reasonPhrase`. A record without them has status 200.
    pub(crate) fn status(self) -> Result<(i32, Option<&'a str>)> {
        let mut status = (200, None);
        let wanted = |field: &Field| matches!(field.role, Role::Status | Role::Reason);
        self.visit(wanted, |field, reader| {
            match field.role {
                Role::Status => status.0 = reader.int()?,
                _ => status.1 = Some(reader.str()?),
            }
            Ok(())
        })?;
        Ok(status)
    }

    /// Appends the key that matches a request with its response: the fields that `response` marks
    /// as its key, or else the correlation id.
    pub(crate) fn match_key(
        self,
        response: &Schema,
        head: &Head<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if !response.has(Role::CorrelationKey) {
            out.extend_from_slice(head.correlation_id.as_bytes());
            return Ok(());
        }
        for key in response.fields.iter().filter(|field| field.role == Role::CorrelationKey) {
            let value = self.encoded(key.name_bytes(), key.kind.bare())?;
            out.push(value.is_some().into());
            out.extend_from_slice(value.unwrap_or_default());
        }
        Ok(())
    }

    /// Returns the string field of this name, unless it is null.
    pub(super) fn text(self, name: &str) -> Result<Option<&'a str>> {
        let encoded = self.encoded(name.as_bytes(), &Kind::String)?;
        encoded.map(|bytes| Reader::new(bytes, self.layout).str()).transpose()
    }

    /// Returns the encoding of the value of this name and type, unless it is null.
    pub(super) fn encoded(self, name: &[u8], kind: &Kind) -> Result<Option<&'a [u8]>> {
        let mut encoded = None;
        let wanted = |field: &Field| field.name_bytes() == name && field.kind.bare() == kind;
        self.visit(wanted, |_, reader| {
            let start = reader.rest;
            reader.skip(kind)?;
            encoded = Some(&start[..start.len() - reader.rest.len()]);
            Ok(())
        })?;
        Ok(encoded)
    }

    /// Calls `read` for each wanted value that is not null, and stops after the last.
    fn visit(
        self,
        wanted: impl Fn(&Field) -> bool,
        mut read: impl FnMut(&Field, &mut Reader<'a>) -> Result<()>,
    ) -> Result<()> {
        let end = self.schema.fields.iter().rposition(&wanted).map_or(0, |last| last + 1);
        let mut reader = Reader::new(self.payload, self.layout);
        for field in &self.schema.fields[..end] {
            let outcome = reader.enter(field).and_then(|has_value| {
                if !has_value {
                    Ok(())
                } else if wanted(field) {
                    read(field, &mut reader)
                } else {
                    reader.skip(field.kind.bare())
                }
            });
            outcome.map_err(|error| field.add_context(self.schema, error))?;
        }
        Ok(())
    }
}

impl Head<'_> {
    /// Returns how long the message has left, or `None` if it never expires. `now` gives Unix
    /// milliseconds, and `skew` is how far the sender's clock may lag. An expired message is an
    /// error.
    pub(crate) fn time_left(&self, now: fn() -> i64, skew: Duration) -> Result<Option<Duration>> {
        if self.timeout <= 0 {
            return Ok(None);
        }
        let skew = i64::try_from(skew.as_millis()).unwrap_or(i64::MAX);
        let end = self.timestamp.saturating_add(self.timeout);
        let left = end.saturating_add(skew).saturating_sub(now());
        match u64::try_from(left.min(self.timeout)) {
            Ok(left) => Ok(Some(Duration::from_millis(left))),
            Err(_) => Err(Error::invalid(format_args!(
                "expired {} ms ago (correlation id {})",
                now().saturating_sub(end),
                self.correlation_id
            ))),
        }
    }
}

impl Reader<'_> {
    /// Returns whether the payload has this field at all.
    #[inline]
    pub(super) fn has(&self, field: &Field) -> bool {
        field.is_in(self.layout) && !(field.appended && self.rest.is_empty())
    }

    /// Moves to the field's value. Returns false if there is none.
    #[inline]
    fn enter(&mut self, field: &Field) -> Result<bool> {
        match field.kind {
            _ if !self.has(field) => Ok(false),
            Kind::Nullable(_) => self.present(field.null_last),
            _ => Ok(true),
        }
    }

    fn skip(&mut self, kind: &Kind) -> Result<()> {
        match kind {
            Kind::Boolean => self.boolean().map(drop),
            Kind::Int | Kind::Long => self.long().map(drop),
            Kind::Float => self.fixed::<4>().map(drop),
            Kind::Double => self.fixed::<8>().map(drop),
            Kind::String | Kind::Secret | Kind::Bytes => self.slice().map(drop),
            Kind::Value => {
                let arm = ARMS.get(self.arm(ARMS.len() + 1)?);
                arm.map_or(Ok(()), |(_, kind)| self.skip(kind))
            }
            Kind::Nullable(value) => {
                if self.present(false)? {
                    self.skip(value)
                } else {
                    Ok(())
                }
            }
            Kind::Array(item) => self.items(&mut |reader| reader.skip(item)),
            Kind::Map(value) => {
                self.items(&mut |reader| reader.slice().and_then(|_| reader.skip(value)))
            }
            Kind::Record(schema) => schema.fields.iter().try_for_each(|field| {
                if self.enter(field)? { self.skip(field.kind.bare()) } else { Ok(()) }
            }),
        }
    }
}

impl Field {
    #[cold]
    pub(super) fn add_context(&self, schema: &Schema, error: Error) -> Error {
        error.context(format_args!("{}.{}", schema.name(), self.name()))
    }

    pub(super) fn default_bytes(&self) -> Bytes {
        let mut writer = Writer::new(Layout::CURRENT, None);
        self.write_default(&mut writer);
        writer.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn left(timestamp: i64, timeout: i64, skew: u64) -> Result<Option<u128>, ()> {
        let head = Head { timestamp, timeout, ..Head::default() };
        let left = head.time_left(|| 10_000, Duration::from_millis(skew));
        left.map(|left| left.map(|left| left.as_millis())).map_err(drop)
    }

    #[test]
    fn expiry_is_past_timestamp_plus_timeout_plus_skew() {
        assert_eq!(left(9_000, 1_000, 0), Ok(Some(0)));
        assert_eq!(left(9_000, 999, 0), Err(()));
        assert_eq!(left(9_000, 999, 5), Ok(Some(4)));
        assert_eq!(left(99_000, 50, 0), Ok(Some(50)));
    }

    #[test]
    fn age_alone_never_expires_and_nothing_overflows() {
        assert_eq!(left(0, 0, 0), Ok(None));
        assert_eq!(left(0, -1, 0), Ok(None));
        assert!(left(i64::MAX, i64::MAX, u64::MAX).is_ok());
        assert_eq!(left(i64::MIN, 1, 0), Err(()));
    }
}
