//! Filling in the common fields while a record is written, so that it is neither cloned nor changed.

use super::{
    Writer,
    datum::Datum,
    schema::{Field, Kind, Role},
};

/// The values for the fields that the sender left empty.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stamp<'a> {
    pub(crate) correlation_id: &'a str,
    /// Whether that id replaces one that the record has.
    pub(crate) override_id: bool,
    pub(crate) timestamp: i64,
    pub(crate) timeout: i64,
    pub(crate) replica: &'a str,
    pub(crate) instance: &'a str,
    /// The values that replace `statusCode` and `reasonPhrase`.
    pub(crate) status: Option<(i32, &'a str)>,
    /// The request that is being answered.
    pub(crate) request: Option<Datum<'a>>,
}

/// A stamp being applied to one record.
pub(super) struct Stamping<'a> {
    stamp: Option<&'a Stamp<'a>>,
    own_timestamp: bool,
}

impl<'a> Stamping<'a> {
    /// Takes the writer's stamp, so that the records nested in this one get none.
    pub(super) fn take(writer: &mut Writer<'a>) -> Self {
        Self { stamp: writer.stamp.take(), own_timestamp: false }
    }

    /// Writes the field if the stamp supplies its value, and returns whether it did.
    pub(super) fn fill(&mut self, field: &Field, empty: bool, writer: &mut Writer<'_>) -> bool {
        let Some(stamp) = self.stamp else {
            return false;
        };
        self.own_timestamp |= field.role == Role::Timestamp && !empty;
        let mut text = |text: &str| write_presence(field, writer).slice(text.as_bytes());
        match (field.role, stamp.status) {
            (Role::Reason, Some((_, reason))) => text(reason),
            (Role::Status, Some((code, _))) => writer.long(code.into()),
            (Role::CorrelationId, _) if empty || stamp.override_id => text(stamp.correlation_id),
            _ if !empty => return false,
            (Role::Originator, _) => text(stamp.replica),
            (Role::SenderInstance, _) => text(stamp.instance),
            (Role::Timestamp, _) => writer.long(stamp.timestamp),
            // Expiry is `timestamp + timeout`. If the sender set its own timestamp, the timeout stays
            // unfilled, or the message could arrive already expired.
            (Role::Timeout, _) if !self.own_timestamp => writer.long(stamp.timeout),
            (Role::CopiedFromRequest | Role::CorrelationKey, _) => {
                let asked =
                    |request: Datum<'a>| request.encoded(field.name_bytes(), field.kind.bare());
                match stamp.request.map(asked) {
                    Some(Ok(Some(value))) => write_presence(field, writer).raw(value),
                    _ => return false,
                }
            }
            _ => return false,
        }
        true
    }
}

impl std::fmt::Debug for Stamping<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Stamping")
    }
}

/// Writes the "not null" marker if the field is nullable.
fn write_presence<'a, 'w>(field: &Field, writer: &'a mut Writer<'w>) -> &'a mut Writer<'w> {
    if let Kind::Nullable(_) = field.kind {
        writer.present(true, field.null_last);
    }
    writer
}
