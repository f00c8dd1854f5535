//! The number that tells how a request ended.

use std::fmt;

/// How a request ended: 0 is success, 1 to 99 are warnings, 100 to 999 are the protocol's errors,
/// and 1000 upward are an application's own. Unknown codes are kept as they are.
///
/// ```
/// use dripline::ReturnCode;
///
/// assert!(ReturnCode::NO_ACTION_TAKEN.is_warning());
/// assert!(ReturnCode::new(1001).is_error());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ReturnCode(pub(crate) i64);

macro_rules! return_codes {
    ($($name:ident = $value:literal, $description:literal;)*) => {
        impl ReturnCode {
            $(
                #[doc = concat!(stringify!($value), ": ", $description, ".")]
                pub const $name: Self = Self($value);
            )*

            /// What the code means, if the protocol defines it.
            pub fn description(self) -> Option<&'static str> {
                match self.0 {
                    $($value => Some($description),)*
                    _ => None,
                }
            }
        }
    };
}

return_codes! {
    SUCCESS = 0, "success";
    NO_ACTION_TAKEN = 1, "no action taken";
    DEPRECATED_FEATURE = 2, "deprecated feature";
    DRY_RUN = 3, "dry run";
    OFFLINE = 4, "offline";
    SUB_SERVICE_WARNING = 5, "sub-service warning";
    AMQP_ERROR = 100, "AMQP error";
    BROKER_CONNECTION = 101, "no connection to the broker";
    INVALID_ROUTING_KEY = 102, "invalid routing key";
    RESOURCE_ERROR = 200, "resource error";
    RESOURCE_CONNECTION = 201, "no connection to the resource";
    NO_RESPONSE = 202, "no response from the resource";
    SUB_SERVICE_ERROR = 203, "sub-service error";
    SERVICE_ERROR = 300, "service error";
    INVALID_ENCODING = 301, "invalid encoding";
    DECODING_FAILED = 302, "decoding failed";
    INVALID_PAYLOAD = 303, "invalid payload";
    INVALID_VALUE = 304, "invalid value";
    SERVICE_TIMEOUT = 305, "timeout in the service";
    INVALID_COMMAND = 306, "invalid command";
    ACCESS_DENIED = 307, "access denied";
    INVALID_LOCKOUT_KEY = 308, "invalid lockout key";
    INVALID_SPECIFIER = 310, "invalid specifier";
    CLIENT_ERROR = 400, "client error";
    INVALID_REQUEST = 401, "invalid request";
    HANDLING_REPLY = 402, "error in handling the reply";
    UNABLE_TO_SEND = 403, "unable to send";
    CLIENT_TIMEOUT = 404, "timeout in the client";
    UNHANDLED_ERROR = 999, "unhandled error";
}

impl ReturnCode {
    /// The code with this number.
    pub const fn new(value: u32) -> Self {
        Self(value as i64)
    }

    /// Its number. Only a faulty peer sends a negative one.
    pub const fn value(self) -> i64 {
        self.0
    }

    /// Whether the request was carried out, with a caveat.
    pub const fn is_warning(self) -> bool {
        matches!(self.0, 1..=99)
    }

    /// Whether it is neither success nor a warning.
    pub const fn is_error(self) -> bool {
        !matches!(self.0, 0..=99)
    }
}

/// The number, with its meaning if the protocol defines one.
impl fmt::Display for ReturnCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.description() {
            Some(description) => write!(f, "{} ({description})", self.0),
            None => write!(f, "{}", self.0),
        }
    }
}
