//! The lock of one endpoint.

use serde_json::{Value, json};

use crate::{LockoutKey, Result, ReturnCode, error::error_reply, wire::SenderInfo};

/// The key that a request offers; `None` if it is malformed.
type Offered = Option<LockoutKey>;

#[derive(Debug, Default)]
pub(super) struct Lockout(Option<Lock>);

#[derive(Debug)]
struct Lock {
    key: LockoutKey,
    locker: Value,
}

impl Lockout {
    /// Lets a set or cmd through. While unlocked, the key is not even looked at.
    pub(super) fn admit(&self, offered: Offered) -> Result<()> {
        match &self.0 {
            Some(held) if held.key != well_formed(offered)? => Err(held.denial()),
            _ => Ok(()),
        }
    }

    /// Locks with the offered key or a new one, and returns the reply's payload.
    pub(super) fn lock(&mut self, offered: Offered, locker: &SenderInfo) -> Result<Value> {
        let key = match well_formed(offered)? {
            LockoutKey::NONE => LockoutKey::random(),
            key => key,
        };
        if let Some(held) = &self.0 {
            return Err(held.denial());
        }
        let locker = locker.to_json();
        self.0 = Some(Lock { key, locker });
        // dripline-cpp's clients read `key`, and the specification has `lockout-key`.
        Ok(json!({ "key": key.to_string(), "lockout-key": key.to_string() }))
    }

    /// Unlocks the endpoint. Returns false if it was not locked.
    pub(super) fn unlock(&mut self, offered: Offered, force: bool) -> Result<bool> {
        if !force {
            self.admit(offered)?;
        }
        Ok(self.0.take().is_some())
    }

    /// The payload of a reply to `is-locked`.
    pub(super) fn state(&self) -> Value {
        match &self.0 {
            Some(held) => json!({ "is_locked": true, "tag": held.locker }),
            None => json!({ "is_locked": false }),
        }
    }
}

impl Lock {
    fn denial(&self) -> crate::Error {
        let [user, host] = ["username", "hostname"].map(|name| &self.locker[name]);
        let message = format_args!("the endpoint was locked by {user} on {host}");
        error_reply(ReturnCode::ACCESS_DENIED, message)
    }
}

fn well_formed(offered: Offered) -> Result<LockoutKey> {
    let why = "the lockout key does not have 32 hexadecimal digits";
    offered.ok_or_else(|| error_reply(ReturnCode::INVALID_LOCKOUT_KEY, why))
}
