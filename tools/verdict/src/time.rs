// SPDX-License-Identifier: GPL-2.0

//! Formats times as RFC 3339 text in UTC.

use std::time::{Duration, SystemTime};

pub(crate) const DAY: u64 = 24 * 60 * 60;
pub(crate) const WEEK: u64 = 7 * DAY;

/// Returns the current time, in seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |age| age.as_secs())
}

/// Formats a time in seconds since 1970. Returns `None` for 0, which means "not recorded", and for
/// a time after the year 9999.
pub fn from_seconds(seconds: u64) -> Option<String> {
    let moment = || SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
    (1..253_402_300_800)
        .contains(&seconds)
        .then(|| humantime::format_rfc3339_seconds(moment()).to_string())
}

pub fn from_nanoseconds(nanoseconds: u64) -> Option<String> {
    from_seconds(nanoseconds / 1_000_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_is_a_time_or_none() {
        assert_eq!(from_seconds(1_700_000_000).unwrap(), "2023-11-14T22:13:20Z");
        assert_eq!(
            from_seconds(253_402_300_799).unwrap(),
            "9999-12-31T23:59:59Z"
        );
        assert_eq!(
            [0, 253_402_300_800, u64::MAX].map(from_seconds),
            [None, None, None]
        );
    }
}
