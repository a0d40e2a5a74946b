// SPDX-License-Identifier: GPL-2.0

//! `fwtest fuzz`: sends random ioctls, and checks each result against the manual's rules and the
//! table of controls that `FWCTL_INFO` returns.

use crate::device::{all, get32, message, set32, Device, HEADER, UNTOUCHED};
use crate::options::Options;
use crate::random::Random;
use crate::sys::{self, Errno};
use crate::{count, Counts};
use anyhow::{ensure, Context, Result};
use libc::{EINVAL, EMSGSIZE, EOPNOTSUPP, EPERM};
use serde_json::{json, Value};
use std::fs::File;

/// The largest input or output buffer that the fwctl core accepts.
const MAX_LENGTH: usize = 2 << 20;
const CONDITIONAL: u32 = 2;

#[derive(Clone, Copy)]
struct Control {
    id: u32,
    size: usize,
    scope: u32,
    conditional: bool,
}

struct Request {
    scope: u32,
    input: Vec<u8>,
    out_len: usize,
}

struct Fuzzer {
    file: File,
    random: Random,
    info: Vec<u8>,
    table: Vec<Control>,
    max_scope: u32,
    results: Counts,
    /// How many requests for each control were answered, and so must have reached the firmware.
    answered: Counts,
}

impl Fuzzer {
    fn new(options: &Options) -> Result<Self> {
        let file = Device::find(options)?.open()?;
        let mut info = vec![0; 1 << 16];
        let (_, length) = sys::info(&file, &mut info)?;
        info.truncate(length);
        let [offset, stride, entries] = [0, 4, 8].map(|at| get32(&info, at) as usize);
        let control = |entry: &[u8]| Control {
            id: get32(entry, 0),
            size: get32(entry, 4) as usize,
            scope: get32(entry, 8),
            conditional: get32(entry, 12) & CONDITIONAL != 0,
        };
        let entries = info[offset..].chunks(stride).take(entries);
        Ok(Self {
            file,
            random: Random::new(options.number("seed", 0)?),
            table: entries.map(control).collect(),
            max_scope: get32(&info, 12),
            info,
            results: Counts::new(),
            answered: Counts::new(),
        })
    }

    /// Returns a random buffer length, which is `exact` four times out of five.
    fn length(&mut self, exact: usize) -> usize {
        let random = &mut self.random;
        match random.below(1000) {
            0 => MAX_LENGTH - 1 + random.below(3),
            1..50 => random.below(HEADER + 2),
            50..100 => exact - 1,
            100..150 => exact + 1,
            150..200 => random.below(5000),
            _ => exact,
        }
    }

    /// Fills `params` with random parameters. The driver would refuse pure noise at its first
    /// check, so usually only a few words are nonzero. Most of those are near the start or the end
    /// of the structure, where the counts and masks are.
    fn params(&mut self, params: &mut [u8]) {
        let random = &mut self.random;
        if params.len() < 4 || random.one_in(4) {
            return random.fill(params);
        }
        let words = params.len() / 4;
        for _ in 0..random.below(5) {
            let near = random.below(words.min(6));
            let anywhere = random.below(words.min(1400));
            let word = random.pick(&[near, near, words - 1 - near, anywhere]);
            let bit = 1u32 << random.below(32);
            let values = [
                random.word() % 4,
                random.word() % 80,
                bit,
                bit - 1,
                !0,
                random.word(),
            ];
            set32(params, 4 * word, random.pick(&values));
        }
    }

    fn request(&mut self) -> Request {
        let mut control = self.random.pick(&self.table);
        // Choose large controls less often, or they would take most of the run's time.
        if control.size > 10_000 {
            control = self.random.pick(&[control, self.table[0], self.table[1]]);
        }
        let id = match self.random.below(10) {
            0 => self.random.word(),
            1 | 2 => control.id ^ 1 << self.random.below(32),
            _ => control.id,
        };
        let mut input = message(id, control.size);
        self.params(&mut input[HEADER..]);
        if self.random.one_in(10) {
            set32(&mut input, 4, 1 << self.random.below(32));
        }
        let exact = input.len();
        input.resize(self.length(exact), 0);
        let scope = match self.random.below(20) {
            0 => 4 << self.random.below(30),
            _ => self.random.word() % 4,
        };
        Request {
            scope,
            input,
            out_len: self.length(exact),
        }
    }

    /// Returns two lists of errnos: one for the rules that `request` certainly breaks, and one for
    /// the rules that it may break.
    fn expected_errnos(&self, request: &Request) -> (Vec<i32>, &'static [i32]) {
        let Request {
            scope,
            input,
            out_len,
        } = request;
        let mut broken = Vec::new();
        let mut rule = |breach: bool, errno| broken.extend(breach.then_some(errno));
        rule(input.len().max(*out_len) > MAX_LENGTH, EMSGSIZE);
        rule(*scope > 3, EOPNOTSUPP);
        rule((self.max_scope + 1..=3).contains(scope), EPERM);
        if input.len() < HEADER {
            rule(true, EMSGSIZE);
            return (broken, &[]);
        }
        rule(get32(input, 4) != 0, EINVAL);
        let Some(control) = self.table.iter().find(|c| c.id == get32(input, 0)) else {
            rule(true, EOPNOTSUPP);
            return (broken, &[]);
        };
        let exact = HEADER + control.size;
        rule(input.len() != exact || *out_len < exact, EMSGSIZE);
        rule(*scope < control.scope, EPERM);
        match control.conditional && !all(&input[HEADER..], 0) {
            true => (broken, &[EINVAL, EPERM]),
            false => (broken, &[]),
        }
    }

    fn rpc(&mut self, request: &Request) -> Result<()> {
        let (broken, possible) = self.expected_errnos(request);
        let mut output = vec![UNTOUCHED; request.out_len];
        let length = match sys::rpc(&self.file, request.scope, &request.input, &mut output) {
            Ok(length) => length,
            Err(errno @ Errno(code)) => {
                ensure!(
                    broken.contains(&code) || possible.contains(&code),
                    "it got {errno}"
                );
                ensure!(all(&output, UNTOUCHED), "its refusal came with output");
                count(&mut self.results, errno);
                return Ok(());
            }
        };
        ensure!(
            broken.is_empty(),
            "it passed, in spite of errnos {broken:?}"
        );
        ensure!(
            length == request.input.len(),
            "its reply has {length} bytes"
        );
        ensure!(all(&output[length..], UNTOUCHED), "its reply overran");
        check_reply(&request.input, &output[..length])?;
        count(&mut self.results, "OK");
        count(&mut self.answered, get32(&output, 0));
        Ok(())
    }

    /// Checks that `FWCTL_INFO` fills a buffer of random length with as much of the data as fits,
    /// followed by zeros.
    fn info(&mut self) -> Result<()> {
        let mut data = vec![UNTOUCHED; 1 + self.random.below(2 * self.info.len())];
        let (_, length) = sys::info(&self.file, &mut data)?;
        let (start, rest) = data.split_at(data.len().min(length));
        ensure!(
            length == self.info.len() && self.info.starts_with(start) && all(rest, 0),
            "FWCTL_INFO differs for a buffer of {} bytes",
            data.len()
        );
        Ok(())
    }
}

fn check_reply(request: &[u8], reply: &[u8]) -> Result<()> {
    ensure!(
        reply[..4] == request[..4],
        "its reply is to another control"
    );
    let (sent, got) = (&request[HEADER..], &reply[HEADER..]);
    if sent == got {
        return Ok(());
    }
    ensure!(
        get32(reply, 4) == 0,
        "it failed, yet its parameters changed"
    );
    // Look for a leaked kernel pointer: a 64-bit word whose top byte has become 0xff.
    let address = |&at: &usize| got[at] == 0xff && sent[at] != 0xff;
    let found = (7..got.len()).step_by(8).find(address);
    ensure!(
        found.is_none(),
        "its reply has a kernel address at {found:?}"
    );
    Ok(())
}

pub fn run(options: &Options) -> Result<Value> {
    let mut fuzzer = Fuzzer::new(options)?;
    for number in 0..options.number("count", 1)? {
        let request = fuzzer.request();
        fuzzer.rpc(&request).with_context(|| {
            let Request {
                scope,
                input,
                out_len,
            } = &request;
            let (in_len, start) = (input.len(), &input[..input.len().min(40)]);
            format!("request {number}: scope {scope}, {in_len} in, {out_len} out, {start:02x?}")
        })?;
        if fuzzer.random.one_in(50) {
            fuzzer.info()?;
        }
    }
    Ok(json!({ "results": fuzzer.results, "answered": fuzzer.answered }))
}
