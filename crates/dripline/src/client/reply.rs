//! What a call returns.

use serde::Deserialize;

use crate::{
    DriplineError, Error, ErrorKind, Result, ReturnCode,
    connection::Connection,
    error::kind_for,
    wire::{Kind, Message, SenderInfo, json},
};

/// An endpoint's answer. Its payload is valid JSON.
///
/// ```
/// # async fn example(client: dripline::Client) -> Result<(), Box<dyn std::error::Error>> {
/// let reply = client.set("gain", 2.5).await?;
/// if reply.code().is_warning() {
///     println!("{} warns: {}", reply.sender().service_name(), reply.message());
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Reply(Message);

impl Reply {
    /// The return code.
    pub fn code(&self) -> ReturnCode {
        self.status().0
    }

    /// The return message. It is for people, and may be empty.
    pub fn message(&self) -> &str {
        self.status().1
    }

    /// Who answered.
    pub fn sender(&self) -> &SenderInfo {
        &self.0.sender
    }

    /// Parses the payload.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        self.0.parse()
    }

    /// The reply itself for success or a warning, and otherwise its error.
    pub fn into_result(self) -> Result<Self> {
        if self.code().is_error() { Err(self.to_error(kind_for(self.code()))) } else { Ok(self) }
    }

    /// The whole message, with the payload as JSON text.
    pub fn into_message(self) -> Message {
        self.0
    }

    pub(super) fn new(message: Message, connection: &Connection) -> Result<Self> {
        if let Err(error) = json::check(&message.payload, connection.limits.nesting) {
            connection.monitor.bad_message(message.sender.service_name(), &error);
            return Err(Error::malformed(error).context("the reply"));
        }
        Ok(Self(message))
    }

    pub(super) fn to_error(&self, kind: ErrorKind) -> Error {
        DriplineError::new(self.code(), self.message()).into_remote(kind, self.0.payload.clone())
    }

    fn status(&self) -> (ReturnCode, &str) {
        match &self.0.kind {
            Kind::Reply { code, message } => (*code, message),
            // The reply queue lets no other kind through.
            _ => (ReturnCode::HANDLING_REPLY, ""),
        }
    }
}
