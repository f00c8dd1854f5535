//! A client's side of the lockout.

use serde::Deserialize;
use serde_json::json;

use super::{Call, Client, Reply};
use crate::{Error, ErrorKind, LockoutKey, Operation, Result, ReturnCode};

impl Client {
    /// A handle on the same connection that offers `key` with every request.
    ///
    /// ```
    /// # async fn ramp(client: dripline::Client) -> dripline::Result<()> {
    /// let holder = client.with_key(client.lock("magnet").await?);
    /// holder.set("magnet", 2.5).await?;
    /// holder.unlock("magnet").await
    /// # }
    /// ```
    #[must_use]
    pub fn with_key(&self, key: LockoutKey) -> Self {
        Self { key, ..self.clone() }
    }

    /// Locks an endpoint against the sets and commands of those without the key, and returns the
    /// key: this handle's, or else one that the endpoint makes. `Denied` if it is locked already.
    /// A lock never expires.
    pub async fn lock(&self, endpoint: &str) -> Result<LockoutKey> {
        // The specification calls the key `lockout-key`, and dripline-cpp calls it `key`.
        #[derive(Deserialize)]
        struct Locked {
            #[serde(rename = "lockout-key")]
            lockout_key: Option<String>,
            key: Option<String>,
        }

        let call = self.call(Operation::Cmd, endpoint).specifier("lock");
        let locked: Locked = granted(call).await?.parse()?;
        let key = locked.lockout_key.or(locked.key);
        key.and_then(|key| key.parse().ok())
            .ok_or_else(|| Error::malformed("the reply to lock has no key"))
    }

    /// Unlocks an endpoint with this handle's key. One that is not locked stays so.
    pub async fn unlock(&self, endpoint: &str) -> Result<()> {
        let call = self.call(Operation::Cmd, endpoint).specifier("unlock");
        granted(call).await.map(drop)
    }

    /// Unlocks an endpoint whose key is lost.
    pub async fn force_unlock(&self, endpoint: &str) -> Result<()> {
        let call = self.call(Operation::Cmd, endpoint).specifier("unlock");
        let call = call.payload(&json!({ "force": true }));
        granted(call).await.map(drop)
    }

    /// Whether an endpoint is locked. A get of `endpoint.is-locked` also tells by whom.
    pub async fn is_locked(&self, endpoint: &str) -> Result<bool> {
        #[derive(Deserialize)]
        struct State {
            is_locked: bool,
        }

        let call = self.call(Operation::Get, endpoint).specifier("is-locked");
        Ok(call.await?.parse::<State>()?.is_locked)
    }
}

async fn granted(call: Call<'_>) -> Result<Reply> {
    let reply = call.reply().await?;
    match reply.code() {
        // dripline-cpp's code for a second lock, and for an unlock with the wrong key.
        ReturnCode::RESOURCE_ERROR => Err(reply.to_error(ErrorKind::Denied)),
        _ => reply.into_result(),
    }
}
