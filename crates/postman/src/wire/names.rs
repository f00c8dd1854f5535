//! Service ids, and the queues that are named after them.

use crate::{Error, Result};

/// The longest service id: the 255 bytes of a queue name, less the longer prefix.
const MAX_ID_BYTES: usize = 255 - QueueNameScheme::Spec.request_prefix().len();

/// The Go sidecar and the specification name their queues differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueueNameScheme {
    GoSidecar,
    Spec,
}

impl QueueNameScheme {
    /// Both schemes, in the order in which a caller tries them.
    pub(crate) const ALL: [Self; 2] = [Self::GoSidecar, Self::Spec];

    const fn request_prefix(self) -> &'static str {
        match self {
            Self::GoSidecar => "postman.req.",
            Self::Spec => "postman.request.",
        }
    }

    pub(crate) fn response_prefix(self) -> &'static str {
        match self {
            Self::GoSidecar => "postman.resp.",
            Self::Spec => "postman.response.",
        }
    }

    pub(crate) fn request_queue(self, service: &str) -> String {
        [self.request_prefix(), service].concat()
    }

    pub(crate) fn other(self) -> Self {
        match self {
            Self::GoSidecar => Self::Spec,
            Self::Spec => Self::GoSidecar,
        }
    }
}

/// Refuses a service id unless it is 1 to 239 of the characters `A-Z a-z 0-9 . _ - :`.
pub fn check_service_id(id: &str) -> Result<()> {
    if id.len() > MAX_ID_BYTES {
        return Err(Error::invalid(format_args!(
            "a service id has at most {MAX_ID_BYTES} bytes, and this one has {}",
            id.len()
        )));
    }
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-:".contains(&byte);
    if id.is_empty() || !id.bytes().all(allowed) {
        return Err(Error::invalid(format_args!(
            "{id:?} is not a service id: use one or more of A-Z a-z 0-9 . _ - :"
        )));
    }
    Ok(())
}

pub(crate) fn is_request_queue(queue: &str) -> bool {
    QueueNameScheme::ALL.iter().any(|scheme| queue.starts_with(scheme.request_prefix()))
}

/// Whether an answer may go to `queue`. In a request queue it would be run as a request.
pub(crate) fn can_answer_to(queue: &str) -> bool {
    (1..=255).contains(&queue.len()) && !is_request_queue(queue)
}
