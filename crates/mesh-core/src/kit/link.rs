//! Following a connection as it is lost and restored.

use std::hash::Hash;

use tokio::sync::watch;

use super::Pending;
use crate::{Error, ErrorKind, transport::LinkState};

/// Turns the states of a link into changes, and misses no loss however brief it was.
///
/// ```
/// use mesh_core::{kit::{LinkChange, LinkChanges}, transport::LinkState};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let link = tokio::sync::watch::Sender::new(LinkState::Up(0));
/// let mut changes = LinkChanges::new(link.subscribe());
/// link.send_replace(LinkState::Up(1));
/// assert_eq!(changes.next().await, Some(LinkChange::Lost));
/// assert_eq!(changes.next().await, Some(LinkChange::Restored));
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct LinkChanges {
    link: watch::Receiver<LinkState>,
    seen: LinkState,
}

/// A change of a link. `Lost` and `Restored` alternate, beginning with `Lost`.
///
/// [`LinkChanges`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkChange {
    /// The connection broke, and what was on its way is gone.
    Lost,
    /// A new connection is up.
    Restored,
}

impl LinkChanges {
    /// Follows `link` from the first connection on.
    pub fn new(link: watch::Receiver<LinkState>) -> Self {
        Self { link, seen: LinkState::Up(0) }
    }

    /// Waits for the next change, or returns `None` once the link is closed. Dropping the future
    /// loses nothing.
    pub async fn next(&mut self) -> Option<LinkChange> {
        let seen = self.seen;
        let now = *self.link.wait_for(|now| *now != seen).await.ok()?;
        let change;
        (self.seen, change) = match (seen, now) {
            (_, LinkState::Closed) => return None,
            (LinkState::Down, _) => (now, LinkChange::Restored),
            _ => (LinkState::Down, LinkChange::Lost),
        };
        Some(change)
    }
}

impl<K: Hash + Eq + Clone, V> Pending<K, V, LinkState> {
    /// Whenever `link` is lost, fails the calls that were made on it. Each call's tag is the state
    /// of the link when it was made. This is for replies that are lost when their connection is.
    pub async fn fail_on_link_loss(&self, link: watch::Receiver<LinkState>) {
        let mut changes = LinkChanges::new(link.clone());
        while changes.next().await.is_some() {
            // The link is read anew for each call, so that one made on a new connection is not
            // failed.
            self.fail_where(|_, made_on| (*made_on != *link.borrow()).then(link_lost));
        }
    }
}

/// Returns the error of a call whose reply was lost with the connection.
pub fn link_lost() -> Error {
    let why = "lost the connection to the broker before the reply came";
    Error::new(ErrorKind::Disconnected, why).with_may_have_run(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reconnection_that_nobody_saw_is_a_loss_and_a_restoration() {
        let link = watch::Sender::new(LinkState::Up(0));
        let mut changes = LinkChanges::new(link.subscribe());
        link.send_replace(LinkState::Up(1));
        assert_eq!(changes.next().await, Some(LinkChange::Lost));
        assert_eq!(changes.next().await, Some(LinkChange::Restored));
        link.send_replace(LinkState::Closed);
        assert_eq!(changes.next().await, None);
    }
}
