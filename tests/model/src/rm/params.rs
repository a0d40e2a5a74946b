// SPDX-License-Identifier: GPL-2.0

//! Access to the fields of a request, and the statuses with which RM refuses a request.

/// The `NV_STATUS` codes that the model uses, and the RPC result for an unknown function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub(super) enum Status {
    DuplicateHandle = 0x19,
    InvalidArgument = 0x1f,
    InvalidClass = 0x22,
    InvalidClient = 0x23,
    InvalidHandle = 0x33,
    InvalidParent = 0x36,
    InvalidParams = 0x3a,
    InvalidState = 0x40,
    NoMemory = 0x51,
    NotSupported = 0x56,
    NotFound = 0x57,
    Timeout = 0x65,
    TimeoutRetry = 0x66,
    UnknownFunction = 0xff10_0001,
}

#[derive(Debug)]
pub(super) struct Refusal {
    pub status: u32,
    /// The complaint, if the driver is at fault and not the user who chose the parameters.
    pub breach: Option<String>,
}

pub(super) type Outcome<T = ()> = Result<T, Refusal>;

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        Self {
            status: status as u32,
            breach: None,
        }
    }
}

impl Status {
    /// Refuses a request with this status, and complains about the driver.
    pub fn breach<T>(self, why: impl Into<String>) -> Outcome<T> {
        Err(Refusal {
            status: self as u32,
            breach: Some(why.into()),
        })
    }
}

/// The bytes of one of NVIDIA's structures. Check the size first: a field beyond the end panics.
pub(super) struct Params<'a>(&'a mut [u8]);

impl<'a> Params<'a> {
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self(bytes)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn expect_len(&self, size: usize) -> Outcome {
        match self.len() {
            len if len == size => Ok(()),
            len => {
                Status::InvalidParams.breach(format!("the size is {len} bytes, but must be {size}"))
            }
        }
    }

    /// Splits a message into its header and its parameters, whose size the header holds at
    /// `size_at`.
    pub fn split(&mut self, header: usize, size_at: usize) -> Outcome<(Params<'_>, Params<'_>)> {
        let Some((header, rest)) = self.0.split_at_mut_checked(header) else {
            return Status::InvalidParams.breach("the message is shorter than its header");
        };
        let (header, rest) = (Params(header), Params(rest));
        rest.expect_len(header.u32(size_at) as usize)?;
        Ok((header, rest))
    }

    /// Returns element `index` of the array at offset `base`.
    pub fn element(&mut self, base: usize, size: usize, index: usize) -> Params<'_> {
        Params(&mut self.0[base + index * size..][..size])
    }

    /// Reads a count, and complains if it exceeds `most`. The real firmware may use a count
    /// unchecked.
    pub fn count(&self, at: usize, most: usize) -> Outcome<usize> {
        match self.u32(at) as usize {
            count if count <= most => Ok(count),
            count => Status::InvalidArgument.breach(format!(
                "a count of {count} exceeds the {most} entries of its list"
            )),
        }
    }

    /// Fills in the data of a list that consists of a count followed by (index, data) pairs.
    pub fn answer_list(&mut self, mut answer: impl FnMut(u32) -> Option<u32>) -> Outcome {
        for slot in 0..self.count(0, self.len() / 8)? {
            let mut pair = self.element(4, 8, slot);
            pair.set32(4, answer(pair.u32(0)).ok_or(Status::InvalidArgument)?);
        }
        Ok(())
    }

    pub fn bytes(&self, at: usize, len: usize) -> &[u8] {
        &self.0[at..][..len]
    }

    pub fn u32(&self, at: usize) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|byte| self.0[at + byte]))
    }

    pub fn u64(&self, at: usize) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|byte| self.0[at + byte]))
    }

    pub fn clear(&mut self) {
        self.0.fill(0);
    }

    pub fn set(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn set8(&mut self, at: usize, value: impl Into<u8>) {
        self.0[at] = value.into();
    }

    pub fn set16(&mut self, at: usize, value: u16) {
        self.set(at, &value.to_le_bytes());
    }

    pub fn set32(&mut self, at: usize, value: u32) {
        self.set(at, &value.to_le_bytes());
    }

    pub fn set64(&mut self, at: usize, value: u64) {
        self.set(at, &value.to_le_bytes());
    }

    pub fn set32s(&mut self, at: usize, values: &[u32]) {
        for (index, &value) in values.iter().enumerate() {
            self.set32(at + 4 * index, value);
        }
    }

    pub fn set64s(&mut self, at: usize, values: &[u64]) {
        for (index, &value) in values.iter().enumerate() {
            self.set64(at + 8 * index, value);
        }
    }

    /// Writes a zero-terminated string, which is truncated to fit in `size` bytes.
    pub fn set_text(&mut self, at: usize, size: usize, text: &str) {
        self.0[at..][..size].fill(0);
        self.set(at, &text.as_bytes()[..text.len().min(size - 1)]);
    }
}

/// Returns the positions of the bits that are set, lowest first.
pub(super) fn bits(mask: impl Into<u64>) -> impl Iterator<Item = usize> {
    let mask = mask.into();
    (0..64).filter(move |bit| mask >> bit & 1 != 0)
}
