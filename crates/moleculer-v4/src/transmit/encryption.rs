//! Moleculer's `Transmit.Encryption` middleware.

use std::{fmt, path::Path};

use aes::{
    Aes128, Aes192, Aes256,
    cipher::{
        BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, KeyInit,
        KeyIvInit, StreamCipher, block_padding::Pkcs7, consts::U16,
    },
};
use bytes::Bytes;
use mesh_core::{Error, Result, text};

use super::PacketHook;
use crate::wire::Kind;

const BLOCK_BYTES: usize = 16;

/// Changes a packet with a key and an IV. It returns `None` if the padding is wrong.
type Transform = fn(&[u8], &[u8; BLOCK_BYTES], &[u8]) -> Option<Vec<u8>>;

struct Algorithm {
    name: &'static str,
    key_bytes: usize,
    encrypt: Transform,
    decrypt: Transform,
}

/// The supported algorithms. The first is the default.
static ALGORITHMS: [Algorithm; 6] = [
    Algorithm::cbc::<Aes256>("aes-256-cbc", 32),
    Algorithm::cbc::<Aes192>("aes-192-cbc", 24),
    Algorithm::cbc::<Aes128>("aes-128-cbc", 16),
    Algorithm::ctr::<Aes256>("aes-256-ctr", 32),
    Algorithm::ctr::<Aes192>("aes-192-ctr", 24),
    Algorithm::ctr::<Aes128>("aes-128-ctr", 16),
];

/// The settings of a cluster's `Transmit.Encryption` middleware.
///
/// **This scheme is weak, and is here only to join clusters that use it.** It has no
/// authentication, so packets can be altered or replayed unnoticed, and every packet has the same
/// IV, so equal beginnings show. Prefer TLS to the broker.
///
/// ```
/// use moleculer_v4::Encryption;
///
/// let key = b"an example key of 32 characters.";
/// let encryption = Encryption::new(key, "aes-256-cbc", Some(b"1234567890123456"))?;
/// # Ok::<(), moleculer_v4::Error>(())
/// ```
#[derive(Clone)]
pub struct Encryption {
    algorithm: &'static Algorithm,
    key: Vec<u8>,
    iv: [u8; BLOCK_BYTES],
}

impl Encryption {
    /// Takes the middleware's three arguments. The algorithm is AES with 128, 192 or 256 bits in
    /// CBC or CTR mode, under a name such as `aes-256-cbc`.
    ///
    /// With an IV, the password is the key itself. Without one, both are derived from the password
    /// as Moleculer 0.14 does it.
    ///
    /// # Errors
    ///
    /// Fails as `Invalid` for another algorithm, or a key or an IV of the wrong length.
    pub fn new(password: &[u8], algorithm: &str, iv: Option<&[u8]>) -> Result<Self> {
        let algorithm = Algorithm::named(algorithm)?;
        if password.is_empty() {
            return Err(Error::invalid("the encryption key is empty"));
        }
        let derived;
        let (key, iv) = match iv {
            Some(iv) => (password, iv),
            None => {
                derived = derive(password, algorithm.key_bytes + BLOCK_BYTES);
                derived.split_at(algorithm.key_bytes)
            }
        };
        let wrong_length = |what, wanted, given| {
            let name = algorithm.name;
            Error::invalid(format_args!("{name} needs {what} of {wanted} bytes, not {given}"))
        };
        if key.len() != algorithm.key_bytes {
            return Err(wrong_length("a key", algorithm.key_bytes, key.len()));
        }
        let iv = iv.try_into().map_err(|_| wrong_length("an IV", BLOCK_BYTES, iv.len()))?;
        Ok(Self { algorithm, key: key.to_vec(), iv })
    }

    /// Reads the URL options. The IV is 16 characters, or 32 hex digits for one that is not text.
    pub(super) fn from_options(
        key_file: &Path,
        algorithm: Option<&str>,
        iv: Option<&str>,
    ) -> Result<Self> {
        let algorithm = algorithm.map_or(Ok(&ALGORITHMS[0]), Algorithm::named)?;
        let content = std::fs::read(key_file).map_err(|error| {
            Error::invalid(format_args!("cannot read {}: {error}", key_file.display()))
        })?;
        let iv = iv.map(|iv| {
            let binary = hex::decode(iv).ok().filter(|bytes| bytes.len() == BLOCK_BYTES);
            binary.unwrap_or_else(|| iv.into())
        });
        let key = key_in(&content, iv.is_some().then_some(algorithm.key_bytes));
        Self::new(&key, algorithm.name, iv.as_deref())
    }
}

impl PacketHook for Encryption {
    fn send(&self, _kind: Kind, packet: Bytes) -> Result<Bytes> {
        let encrypted = (self.algorithm.encrypt)(&self.key, &self.iv, &packet);
        encrypted.map(Bytes::from).ok_or_else(|| Error::invalid("the packet cannot be encrypted"))
    }

    fn receive(&self, _kind: Kind, packet: Bytes, _max_bytes: usize) -> Result<Bytes> {
        let decrypted = (self.algorithm.decrypt)(&self.key, &self.iv, &packet);
        decrypted.map(Bytes::from).ok_or_else(|| Error::malformed("the packet does not decrypt"))
    }

    fn overhead(&self) -> usize {
        BLOCK_BYTES
    }
}

/// Shows only the algorithm.
impl fmt::Debug for Encryption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Encryption({})", self.algorithm.name)
    }
}

impl Algorithm {
    fn named(name: &str) -> Result<&'static Self> {
        ALGORITHMS.iter().find(|known| known.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let names = ALGORITHMS.each_ref().map(|known| known.name).join(", ");
            Error::invalid(format_args!("the algorithm must be one of {names}, not {name:?}"))
        })
    }

    const fn cbc<C>(name: &'static str, key_bytes: usize) -> Self
    where
        C: BlockCipherEncrypt<BlockSize = U16> + BlockCipherDecrypt + KeyInit,
    {
        Self {
            name,
            key_bytes,
            encrypt: |key, iv, packet| {
                let cipher = cbc::Encryptor::<C>::new_from_slices(key, iv).ok()?;
                Some(cipher.encrypt_padded_vec::<Pkcs7>(packet))
            },
            decrypt: |key, iv, packet| {
                let cipher = cbc::Decryptor::<C>::new_from_slices(key, iv).ok()?;
                cipher.decrypt_padded_vec::<Pkcs7>(packet).ok()
            },
        }
    }

    const fn ctr<C>(name: &'static str, key_bytes: usize) -> Self
    where
        C: BlockCipherEncrypt<BlockSize = U16> + KeyInit,
    {
        let apply: Transform = |key, iv, packet| {
            let mut out = packet.to_vec();
            ctr::Ctr128BE::<C>::new_from_slices(key, iv).ok()?.apply_keystream(&mut out);
            Some(out)
        };
        Self { name, key_bytes, encrypt: apply, decrypt: apply }
    }
}

/// OpenSSL's `EVP_BytesToKey` with MD5, one round and no salt, as Node.js's `createCipher` ran it.
fn derive(password: &[u8], length: usize) -> Vec<u8> {
    let mut derived = Vec::new();
    while derived.len() < length {
        let previous = &derived[derived.len().saturating_sub(16)..];
        derived.extend(md5::compute([previous, password].concat()).0);
    }
    derived.truncate(length);
    derived
}

/// The key in a file, without the byte order mark and line ends that editors add. A file that has
/// exactly the length of a raw key, or is not text, is taken as it is.
fn key_in(content: &[u8], raw_length: Option<usize>) -> Vec<u8> {
    match text::decode(content) {
        Ok(text) if raw_length != Some(content.len()) => {
            // A password may end in a space, so spaces go only from a key that is too long with them.
            let line = text.trim_end_matches(['\r', '\n']);
            let is_too_long = raw_length.is_some_and(|length| line.len() > length);
            if is_too_long { line.trim_end().into() } else { line.into() }
        }
        _ => content.to_vec(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ciphertext(encryption: &Encryption) -> String {
        hex::encode(encryption.send(Kind::Event, "{}".into()).unwrap())
    }

    #[test]
    fn ciphertexts_equal_those_of_node_js() {
        let with_iv = Encryption::new(&[b'k'; 32], "aes-256-cbc", Some(&[b'i'; 16])).unwrap();
        assert_eq!(ciphertext(&with_iv), "b09fbcf351a383459cad31809d6743f7");
        let derived = Encryption::new(b"moleculer", "aes-256-cbc", None).unwrap();
        assert_eq!(ciphertext(&derived), "fef01b820b70ba9653b677c9d066dded");
    }

    #[test]
    fn every_algorithm_reads_what_it_wrote_within_its_overhead() {
        for algorithm in &ALGORITHMS {
            let encryption = Encryption::new(b"password", algorithm.name, None).unwrap();
            for length in 0..50 {
                let packet = Bytes::from(vec![b'x'; length]);
                let sent = encryption.send(Kind::Event, packet.clone()).unwrap();
                assert!(sent.len() <= length + encryption.overhead());
                assert_eq!(encryption.receive(Kind::Event, sent, 100).unwrap(), packet);
            }
        }
    }

    #[test]
    fn wrong_lengths_are_named_and_the_key_is_not() {
        let error = Encryption::new(b"hunter2", "aes-256-cbc", Some(&[0; 16])).unwrap_err();
        assert_eq!(error.to_string(), "aes-256-cbc needs a key of 32 bytes, not 7");
        let error = Encryption::new(&[0; 16], "aes-128-ctr", Some(b"short")).unwrap_err();
        assert_eq!(error.to_string(), "aes-128-ctr needs an IV of 16 bytes, not 5");
    }

    #[test]
    fn a_key_file_may_be_saved_by_any_editor() {
        let saved: [&[u8]; 5] =
            [b"key", b"key\n", b"key\r\n\r\n", b"\xEF\xBB\xBFkey\r\n", b"\xFF\xFEk\0e\0y\0\n\0"];
        for content in saved {
            assert_eq!(key_in(content, Some(3)), b"key");
            assert_eq!(key_in(content, None), b"key");
        }
        assert_eq!(key_in(b"ab\n", Some(3)), b"ab\n");
        assert_eq!(key_in(b"key \r\n", Some(3)), b"key");
        assert_eq!(key_in(b"key \r\n", None), b"key ");
    }
}
