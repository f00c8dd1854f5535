//! Logging in with an nkey, alone or with the JWT of a `.creds` file.

use std::path::{Path, PathBuf};

use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use mesh_core::{Broker, Error, Result, text};
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::Value;

/// The first byte of a user's public key, which makes its text begin with `U`.
const USER_PREFIX: u8 = 20 << 3;

/// A file with a user's seed. It is read at each login, so that it can be replaced while running.
#[derive(Debug)]
pub(super) enum Credentials {
    Nkey(PathBuf),
    Creds(PathBuf),
}

impl Credentials {
    /// Takes the option `nkey` or `creds`, and checks its file.
    pub(super) fn take(broker: &mut Broker) -> Result<Option<Self>> {
        let credentials = match (broker.take_option("nkey")?, broker.take_option("creds")?) {
            (None, None) => return Ok(None),
            (Some(path), None) => Self::Nkey(path),
            (None, Some(path)) => Self::Creds(path),
            _ => return Err(Error::invalid("the options nkey and creds exclude each other")),
        };
        credentials.sign("", &mut Value::Null)?;
        Ok(Some(credentials))
    }

    /// Adds the user and the signature of the server's `nonce` to the fields of CONNECT.
    pub(super) fn sign(&self, nonce: &str, connect: &mut Value) -> Result<()> {
        let (option, path) = match self {
            Self::Nkey(path) => ("option nkey", path),
            Self::Creds(path) => ("option creds", path),
        };
        let content = read(path).map_err(|error| error.context(option))?;
        let unusable = |why| Error::invalid(format_args!("{option}: {}: {why}", path.display()));
        let word = |start| content.split_whitespace().find(|word| word.starts_with(start));
        let seed =
            word("SU").ok_or_else(|| unusable("it holds no user seed, which begins with SU"))?;
        let key = key_pair(seed).ok_or_else(|| unusable("its seed is damaged"))?;
        match self {
            Self::Nkey(_) => connect["nkey"] = public_key(&key).into(),
            Self::Creds(_) => {
                let why = "it holds no JWT; for a seed alone, use the option nkey";
                connect["jwt"] = word("eyJ").ok_or_else(|| unusable(why))?.into();
            }
        }
        connect["sig"] = BASE64URL_NOPAD.encode(key.sign(nonce.as_bytes()).as_ref()).into();
        Ok(())
    }
}

/// Reads a credentials file. Its errors quote the path, so a seed given as the path is refused
/// first.
fn read(path: &Path) -> Result<String> {
    let name = path.to_string_lossy();
    let is_seed = |word: &str| word.len() > 50 && word.starts_with('S');
    if name.split(|c: char| !c.is_ascii_alphanumeric()).any(is_seed) {
        return Err(Error::invalid("it takes the path of a file, not the seed itself"));
    }
    text::read(path)
}

/// Decodes a seed, which is base 32 of a two-byte prefix, a 32-byte key and a checksum.
fn key_pair(seed: &str) -> Option<Ed25519KeyPair> {
    let bytes = BASE32_NOPAD.decode(seed.as_bytes()).ok()?;
    let (body, checksum) = bytes.split_last_chunk()?;
    let key = body.get(2..).filter(|_| crc16(body) == u16::from_le_bytes(*checksum))?;
    Ed25519KeyPair::from_seed_unchecked(key).ok()
}

fn public_key(key: &Ed25519KeyPair) -> String {
    let mut bytes = [&[USER_PREFIX], key.public_key().as_ref()].concat();
    bytes.extend(crc16(&bytes).to_le_bytes());
    BASE32_NOPAD.encode(&bytes)
}

/// Computes CRC-16/XMODEM.
fn crc16(bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { (crc << 1) ^ 0x1021 };
    bytes.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift))
}
