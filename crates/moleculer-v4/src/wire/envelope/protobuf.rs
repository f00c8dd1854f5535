//! Packets in the messages of `proto/moleculer/packets.proto`.
//!
//! Like Node.js, this writes every field that has a value, even its type's default.

use bytes::Bytes;

use super::{
    Field, Item, Record, Slot, items,
    schema::{self, Input, write_varint},
};
use crate::wire::value::{CodecError, CodecResult};

// Wire types.
const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;

enum Value<'a> {
    Varint(u64),
    Double(f64),
    Delimited(Input<'a>),
    Fixed32,
}

pub(in crate::wire) fn read(
    frame: &Bytes,
    nesting: usize,
    records: &mut [&mut dyn Record],
) -> CodecResult<()> {
    read_message(Input::new(frame, nesting), records)
}

pub(in crate::wire) fn write(out: &mut Vec<u8>, record: &dyn Record) -> CodecResult<()> {
    for (field, item) in items(record).filter(|(field, _)| field.number > 0) {
        let number = field.number;
        match (item, field.default) {
            (item, _) if field.typed => {
                let (bytes, kind) = schema::typed(item.and_then(Item::payload))?;
                if let Some(bytes) = bytes {
                    write_delimited(out, number, &bytes);
                }
                write_integer(out, number + 1, kind);
            }
            (Some(item), _) => write_item(out, number, item)?,
            (None, Some(json)) => write_delimited(out, number, json.as_bytes()),
            (None, None) => {}
        }
    }
    Ok(())
}

fn read_message(mut input: Input<'_>, records: &mut [&mut dyn Record]) -> CodecResult<()> {
    // Fields come in any order, so typed bytes wait for the end of the message.
    let (mut data, mut data_type) = (input.take(0)?, 0);
    let typed = locate(records, |field| field.typed);
    let typed_number = typed.map(|(.., field)| u64::from(field.number));
    while !input.is_empty() {
        match read_field(&mut input)? {
            (0, _) => return Err(CodecError::new("a field has the number 0")),
            (number, Value::Delimited(bytes)) if Some(number) == typed_number => data = bytes,
            (number, Value::Varint(kind)) if Some(number - 1) == typed_number => {
                data_type = kind.cast_signed();
            }
            (number, value) => {
                let found = locate(records, |field| u64::from(field.number) == number);
                if let Some((record, index, field)) = found {
                    fill(records[record].slot(index), field, value)
                        .map_err(|error| error.in_member(field.name))?;
                }
            }
        }
    }
    if let Some((record, index, field)) = typed
        && let Slot::Payload(payload) = records[record].slot(index)
    {
        let read = data.into_typed(data_type);
        *payload = read.map_err(|error| error.in_member(field.name))?;
    }
    Ok(())
}

/// Returns the first field that is `wanted`, with the index of its record and its own index.
fn locate(
    records: &[&mut dyn Record],
    wanted: impl Fn(&Field) -> bool,
) -> Option<(usize, usize, &'static Field)> {
    records.iter().enumerate().find_map(|(at, record)| {
        let fields = record.fields();
        let index = fields.iter().position(&wanted)?;
        Some((at, index, &fields[index]))
    })
}

fn read_field<'a>(input: &mut Input<'a>) -> CodecResult<(u64, Value<'a>)> {
    let key = input.varint()?;
    let value = match key & 7 {
        VARINT => Value::Varint(input.varint()?),
        FIXED_64 => Value::Double(input.double()?),
        DELIMITED => {
            let len = input.varint()?;
            Value::Delimited(input.take(len)?)
        }
        FIXED_32 => input.take(4).map(|_| Value::Fixed32)?,
        other => return Err(CodecError::new(format_args!("{other} is not a wire type"))),
    };
    Ok((key >> 3, value))
}

fn fill(slot: Slot<'_>, field: &Field, value: Value<'_>) -> CodecResult<()> {
    use Value::{Delimited, Double, Varint};
    match (slot, value) {
        (Slot::Text(text), Delimited(bytes)) => *text = bytes.into_text(),
        (Slot::MaybeText(text), Delimited(bytes)) => *text = Some(bytes.into_text()),
        (Slot::Bool(flag), Varint(number)) => *flag = number != 0,
        (Slot::MaybeBool(flag), Varint(number)) => *flag = Some(number != 0),
        (Slot::Int(int), Varint(number)) => *int = schema::count(number.cast_signed())?,
        (Slot::MaybeInt(int), Varint(number)) => *int = Some(schema::count(number.cast_signed())?),
        (Slot::Long(long), Varint(number)) => *long = number.cast_signed(),
        (Slot::Double(double), Double(number)) => *double = number,
        (Slot::List(list), Delimited(bytes)) => schema::push_bounded(list, bytes.into_text())?,
        (Slot::Payload(payload), Delimited(bytes)) => *payload = bytes.into_json(field)?,
        (Slot::Client(client), Delimited(bytes)) => read_message(bytes, &mut [client])?,
        _ => return Err(CodecError::new("the wire type is not the schema's")),
    }
    Ok(())
}

fn write_item(out: &mut Vec<u8>, number: u32, item: Item<'_>) -> CodecResult<()> {
    match item {
        Item::Text(text) => write_delimited(out, number, text.as_bytes()),
        Item::Bool(flag) => write_integer(out, number, flag.into()),
        Item::Integer(value) => write_integer(out, number, value),
        Item::Double(value) => {
            write_key(out, number, FIXED_64);
            out.extend(value.to_le_bytes());
        }
        Item::List(list) => {
            for text in list {
                write_delimited(out, number, text.as_bytes());
            }
        }
        Item::Payload(payload) => write_delimited(out, number, &payload.json()?),
        Item::Record(record) => {
            let mut message = Vec::new();
            write(&mut message, record)?;
            write_delimited(out, number, &message);
        }
    }
    Ok(())
}

fn write_integer(out: &mut Vec<u8>, number: u32, value: i64) {
    write_key(out, number, VARINT);
    write_varint(out, value.cast_unsigned());
}

fn write_delimited(out: &mut Vec<u8>, number: u32, bytes: &[u8]) {
    write_key(out, number, DELIMITED);
    write_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

fn write_key(out: &mut Vec<u8>, number: u32, wire_type: u64) {
    write_varint(out, u64::from(number) << 3 | wire_type);
}
