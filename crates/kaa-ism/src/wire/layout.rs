//! Which revision of the schemas is on the wire.

use std::str::FromStr;

use mesh_core::{Error, Result};

/// A revision of the schemas, named by date. Kaa has changed records without changing their
/// subjects, and a payload does not say which layout it has.
///
/// | Month | Record | Change |
/// | --- | --- | --- |
/// | 2023-11 | `TrafficStat` | The two message counts were added |
/// | 2024-11 | `DataPoint` | `ingestionTimestamp` was inserted first |
/// | 2025-12 | `SystemConfigUpdated` | `tenantId` was inserted |
/// | 2026-01 | `ClientData`, `ConfigRequest` | `configName` was appended |
///
/// A field that a layout lacks is not written, and reads as its default. As text, a layout is
/// `current` or `before-2024-11`.
///
/// ```
/// use kaa_ism::Layout;
///
/// assert_eq!("before-2024-11".parse::<Layout>()?, Layout::before(2024, 11));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Layout {
    before: (u16, u8),
}

impl Layout {
    /// The newest layout.
    pub const CURRENT: Self = Self::before(u16::MAX, 12);

    /// The layout without the changes of this month and later ones.
    pub const fn before(year: u16, month: u8) -> Self {
        Self { before: (year, month) }
    }
}

impl Default for Layout {
    fn default() -> Self {
        Self::CURRENT
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let dated = || {
            let (year, month) = text.strip_prefix("before-")?.split_once('-')?;
            let year = year.parse().ok().filter(|year| *year >= 2000)?;
            let month = month.parse().ok().filter(|month| (1..=12).contains(month))?;
            Some(Self::before(year, month))
        };
        (text == "current").then_some(Self::CURRENT).or_else(dated).ok_or_else(|| {
            Error::invalid(format_args!(
                "{text:?} is not a layout such as current or before-2024-11"
            ))
        })
    }
}
