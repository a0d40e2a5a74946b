// SPDX-License-Identifier: GPL-2.0

//! The options of a check, including who will read its result.

/// Who reads the result of a check. This decides which changes are reported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reader {
    /// An operator, who is told what has changed since the last `gspctl check`.
    User,
    /// A VM hook, which is told what has changed since the last check or hook, and so during one
    /// VM's run. A hook's log may go unread, so the operator's next check reports the same changes.
    Hook,
    /// A monitor that checks every minute. It is told of no changes, and does not wake a GPU.
    Monitor,
}

/// The options of one check of a GPU.
#[derive(Clone, Copy, Debug)]
pub struct Look {
    pub reader: Reader,
    /// Whether the user named this GPU. If so, a GPU that a VM has is `unknown` instead of skipped.
    pub named: bool,
    /// Whether a warning makes the verdict `unknown`.
    pub strict: bool,
    /// Whether to record the GPU's current state as the intended state.
    pub accept: bool,
    /// Whether to reset the GPU if that can help, and then check it again.
    pub repair: bool,
}

impl Look {
    /// Returns the options for a check that changes nothing on the GPU.
    pub fn by(reader: Reader) -> Self {
        Self {
            reader,
            named: false,
            strict: false,
            accept: false,
            repair: false,
        }
    }
}
