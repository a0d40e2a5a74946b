// SPDX-License-Identifier: GPL-2.0

//! Removes serial numbers and UUIDs from every part of a report.

use nvgsp::bytes::{hex, printable, until_nul};
use nvgsp::{controls, Device};
use serde_json::Value;

const UUID_SHAPE: &[u8] = b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";
/// The position of the serial number in the reply to `GPU_GET_OEM_BOARD_INFO`.
const SERIAL: std::ops::Range<usize> = 28..44;

#[derive(Default)]
pub struct Scrubber {
    secrets: Vec<String>,
}

impl Scrubber {
    /// Reads the GPU's UUID and serial number, so that [`Self::scrub`] removes them.
    pub fn learn(&mut self, device: &Device) {
        let board = device.query(controls::GPU_GET_OEM_BOARD_INFO, &[]);
        let uuid = device.info().uuid.as_ref().map_or(&[][..], |id| &id[..]);
        self.learn_from(uuid, &board.unwrap_or_default());
    }

    /// Adds a UUID, and the serial number in a reply to `GPU_GET_OEM_BOARD_INFO`, to the values
    /// that [`Self::scrub`] removes.
    pub fn learn_from(&mut self, uuid: &[u8], board: &[u8]) {
        // The firmware's logs consist of 8-byte words, so the UUID's halves may appear separately.
        for half in uuid.chunks(8) {
            self.add(half);
        }
        self.add(until_nul(board.get(SERIAL).unwrap_or_default()));
    }

    fn add(&mut self, secret: &[u8]) {
        // Anything shorter identifies nothing, and would match by chance.
        if secret.len() >= 6 {
            self.secrets.extend([hex(secret), printable(secret)]);
        }
    }

    pub fn scrub(&self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.clean(text),
            Value::Array(items) => items.iter_mut().for_each(|item| self.scrub(item)),
            Value::Object(members) => {
                members.shift_remove("uuid");
                members.values_mut().for_each(|member| self.scrub(member));
            }
            _ => {}
        }
    }

    /// Replaces UUIDs and serial numbers with as many zeros, so that a hex dump stays valid and
    /// keeps its offsets.
    fn clean(&self, text: &str) -> String {
        let mut bytes = text.as_bytes().to_vec();
        for start in 0..bytes.len().saturating_sub(UUID_SHAPE.len() - 1) {
            let window = &mut bytes[start..][..UUID_SHAPE.len()];
            let fits = |(byte, shape): (&u8, &u8)| {
                if *shape == b'-' {
                    *byte == b'-'
                } else {
                    byte.is_ascii_hexdigit()
                }
            };
            if window.iter().zip(UUID_SHAPE).all(fits) {
                window
                    .iter_mut()
                    .filter(|byte| **byte != b'-')
                    .for_each(|byte| *byte = b'0');
            }
        }
        let text = String::from_utf8_lossy(&bytes).into_owned();
        self.secrets.iter().fold(text, |text, secret| {
            text.replace(secret, &"0".repeat(secret.len()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn secrets_go_from_text_and_from_hex() {
        let mut scrubber = Scrubber::default();
        scrubber.add(b"SN1234");
        scrubber.add(b"");
        let mut report = json!([{
            "uuid": "anything",
            "kernel": ["é board SN1234 is GPU-0123abcd-4567-89AB-cdef-0123456789ab"],
            "data": "ff534e31323334ff",
        }]);
        scrubber.scrub(&mut report);
        let expected = json!([{
            "kernel": ["é board 000000 is GPU-00000000-0000-0000-0000-000000000000"],
            "data": "ff000000000000ff",
        }]);
        assert_eq!(report, expected);
    }
}
