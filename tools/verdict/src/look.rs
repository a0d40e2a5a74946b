// SPDX-License-Identifier: GPL-2.0

//! Who looks at a GPU, and what they ask for.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reader {
    /// Is told what has changed since the last `gspctl check`.
    User,
    /// Is told what has changed since the last check or hook, which is what one guest did. Nobody
    /// may read its log, so the user is told as well.
    Hook,
    /// Looks every minute. So it is told of no change, and lets a GPU sleep.
    Monitor,
}

#[derive(Clone, Copy, Debug)]
pub struct Look {
    pub reader: Reader,
    /// The user has asked about this very GPU, so one that is out with a guest is `unknown`.
    pub named: bool,
    /// A warning makes the verdict `unknown`.
    pub strict: bool,
    /// Takes the present state as intended.
    pub accept: bool,
    /// Resets the GPU where that can help, and looks again.
    pub repair: bool,
}

impl Look {
    /// One that changes nothing on the GPU.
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
