//! Packets in the records of `proto/moleculer/packets.avsc`, in Avro's bare binary encoding.

use bytes::Bytes;

use super::{
    Field, Item, Record, Slot, items,
    schema::{self, Input, write_varint},
};
use crate::wire::{
    Text,
    value::{CodecError, CodecResult},
};

pub(in crate::wire) fn read(
    frame: &Bytes,
    nesting: usize,
    records: &mut [&mut dyn Record],
) -> CodecResult<()> {
    let mut input = Input::new(frame, nesting);
    for record in records {
        read_record(&mut input, *record)?;
    }
    if !input.is_empty() {
        return Err(CodecError::new("bytes follow the end of the record"));
    }
    Ok(())
}

pub(in crate::wire) fn write(out: &mut Vec<u8>, record: &dyn Record) -> CodecResult<()> {
    for (field, item) in items(record).filter(|(field, _)| field.number > 0) {
        if field.typed {
            let (bytes, kind) = schema::typed(item.and_then(Item::payload))?;
            write_long(out, bytes.is_some().into());
            if let Some(bytes) = bytes {
                write_bytes(out, &bytes);
            }
            write_long(out, kind);
            continue;
        }
        if field.nullable {
            write_long(out, item.is_some().into());
        }
        match (item, field.default) {
            (Some(item), _) => write_item(out, item)?,
            (None, Some(json)) => write_bytes(out, json.as_bytes()),
            (None, None) => {}
        }
    }
    Ok(())
}

fn read_record(input: &mut Input<'_>, record: &mut dyn Record) -> CodecResult<()> {
    for (index, field) in record.fields().iter().enumerate() {
        if field.number > 0 {
            fill(input, record.slot(index), field).map_err(|error| error.in_member(field.name))?;
        }
    }
    Ok(())
}

fn fill(input: &mut Input<'_>, slot: Slot<'_>, field: &Field) -> CodecResult<()> {
    let present = !field.nullable || read_choice(input)?;
    match slot {
        Slot::Payload(payload) if field.typed => {
            let bytes = if present { read_bytes(input)? } else { input.take(0)? };
            *payload = bytes.into_typed(read_long(input)?)?;
        }
        _ if !present => {}
        Slot::Text(text) => *text = read_bytes(input)?.into_text(),
        Slot::MaybeText(text) => *text = Some(read_bytes(input)?.into_text()),
        Slot::Bool(flag) => *flag = input.varint()? != 0,
        Slot::MaybeBool(flag) => *flag = Some(input.varint()? != 0),
        Slot::Int(int) => *int = schema::count(read_long(input)?)?,
        Slot::MaybeInt(int) => *int = Some(schema::count(read_long(input)?)?),
        Slot::Long(long) => *long = read_long(input)?,
        Slot::Double(double) => *double = input.double()?,
        Slot::List(list) => read_list(input, list)?,
        Slot::Payload(payload) => *payload = read_bytes(input)?.into_json(field)?,
        Slot::Client(client) => read_record(input, client)?,
    }
    Ok(())
}

/// Returns whether a union with null holds its other branch.
fn read_choice(input: &mut Input<'_>) -> CodecResult<bool> {
    match read_long(input)? {
        0 => Ok(false),
        1 => Ok(true),
        other => Err(CodecError::new(format_args!("the union has no branch {other}"))),
    }
}

fn read_list(input: &mut Input<'_>, list: &mut Vec<Text>) -> CodecResult<()> {
    loop {
        let count = read_long(input)?;
        if count == 0 {
            return Ok(());
        }
        if count < 0 {
            let _block_size = read_long(input)?;
        }
        for _ in 0..count.unsigned_abs() {
            schema::push_bounded(list, read_bytes(input)?.into_text())?;
        }
    }
}

fn read_bytes<'a>(input: &mut Input<'a>) -> CodecResult<Input<'a>> {
    let len = read_long(input)?;
    input.take(len.cast_unsigned())
}

fn read_long(input: &mut Input<'_>) -> CodecResult<i64> {
    let zigzag = input.varint()?;
    Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

fn write_item(out: &mut Vec<u8>, item: Item<'_>) -> CodecResult<()> {
    match item {
        Item::Text(text) => write_bytes(out, text.as_bytes()),
        Item::Bool(flag) => out.push(flag.into()),
        Item::Integer(number) => write_long(out, number),
        Item::Double(number) => out.extend(number.to_le_bytes()),
        Item::List(list) => {
            if !list.is_empty() {
                write_long(out, list.len() as i64);
            }
            for text in list {
                write_bytes(out, text.as_bytes());
            }
            write_long(out, 0);
        }
        Item::Payload(payload) => write_bytes(out, &payload.json()?),
        Item::Record(record) => write(out, record)?,
    }
    Ok(())
}

fn write_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    write_long(out, bytes.len() as i64);
    out.extend_from_slice(bytes);
}

fn write_long(out: &mut Vec<u8>, number: i64) {
    write_varint(out, (number << 1 ^ number >> 63).cast_unsigned());
}
