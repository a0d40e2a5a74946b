// SPDX-License-Identifier: GPL-2.0

//! The result of one check.

/// What a check found. A warning does not keep a GPU from working; a failure does.
pub enum Finding {
    Ok(String),
    /// A description of the problem, and its remedy.
    Warn(String, String),
    Fail(String, String),
}

pub fn warn(detail: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding::Warn(detail.into(), remedy.into())
}

pub fn fail(detail: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding::Fail(detail.into(), remedy.into())
}
