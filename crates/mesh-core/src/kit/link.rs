//! Following a connection as it is lost and restored.

use tokio::sync::watch;

use crate::transport::Link;

/// Turns the states of a link into changes, and misses no loss however brief it was.
#[derive(Debug)]
pub struct LinkChanges {
    link: watch::Receiver<Link>,
    seen: Link,
}

/// What happened to a link. The two alternate, beginning with `Lost`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkChange {
    /// The connection that was in this state broke, and what was on its way is gone.
    Lost(Link),
    /// A new connection is up.
    Restored,
}

impl LinkChanges {
    /// Follows `link` from the first connection on.
    pub fn new(link: watch::Receiver<Link>) -> Self {
        Self { link, seen: Link::Up(0) }
    }

    /// The next change, or `None` once the link is closed. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<LinkChange> {
        let seen = self.seen;
        let now = *self.link.wait_for(|now| *now != seen).await.ok()?;
        let change;
        (self.seen, change) = match (seen, now) {
            (_, Link::Closed) => return None,
            (Link::Down, _) => (now, LinkChange::Restored),
            _ => (Link::Down, LinkChange::Lost(seen)),
        };
        Some(change)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reconnection_that_nobody_saw_is_a_loss_and_a_restoration() {
        let link = watch::Sender::new(Link::Up(0));
        let mut changes = LinkChanges::new(link.subscribe());
        link.send_replace(Link::Up(1));
        assert_eq!(changes.next().await, Some(LinkChange::Lost(Link::Up(0))));
        assert_eq!(changes.next().await, Some(LinkChange::Restored));
        link.send_replace(Link::Closed);
        assert_eq!(changes.next().await, None);
    }
}
