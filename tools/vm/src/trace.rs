// SPDX-License-Identifier: GPL-2.0

//! Records a GPU's register accesses from QEMU's trace events, which are the same for the GPU model
//! and for a real GPU. `Documentation/other-drivers.rst` describes the format.

use anyhow::{ensure, Context, Result};
use nvgsp_host::file::private_folder;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

const EVENTS: [&str; 6] = [
    "vfio_region_read",
    "vfio_region_write",
    "vfio_pci_read_config",
    "vfio_pci_write_config",
    "vfio_pci_reset",
    "vfio_msi_interrupt",
];

/// BAR0's window onto VRAM. Accesses to it are left out of a trace, because they may hold a
/// tenant's data.
const VRAM_WINDOW: Range<u64> = 0x70_0000..0x80_0000;

/// A trace that is being recorded.
pub struct Recording {
    scratch: tempfile::TempDir,
    path: PathBuf,
    out: BufWriter<File>,
}

impl Recording {
    /// Creates the trace file, and writes `facts` about the run as its header.
    pub fn begin(path: &Path, facts: &[(&str, String)]) -> Result<Self> {
        let file =
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        let mut out = BufWriter::new(file);
        writeln!(out, "# nvgsp-trace 1")?;
        for (key, value) in facts {
            writeln!(out, "# {key}: {value}")?;
        }
        Ok(Self {
            scratch: private_folder()?,
            path: path.into(),
            out,
        })
    }

    pub fn qemu_arguments(&self) -> Vec<String> {
        let log = self
            .scratch
            .path()
            .join("events")
            .to_string_lossy()
            .into_owned();
        let events = EVENTS.map(|event| ["-trace".into(), format!("enable={event}")]);
        [&["-D".into(), log], events.as_flattened()].concat()
    }

    /// Converts QEMU's events and writes them to the trace file. QEMU must have exited.
    pub fn finish(mut self) -> Result<()> {
        let path = self.path.display();
        let cannot_write = || format!("cannot write {path}");
        let mut count = 0;
        if let Ok(events) = File::open(self.scratch.path().join("events")) {
            for event in BufReader::new(events).split(b'\n') {
                if let Some(line) = convert(&String::from_utf8_lossy(&event?)) {
                    writeln!(self.out, "{line}").with_context(cannot_write)?;
                    count += 1;
                }
            }
        }
        self.out.flush().with_context(cannot_write)?;
        ensure!(
            count > 0,
            "{path} is empty: QEMU did not run, or was built without the trace backend \"log\""
        );
        eprintln!(
            "  TRACE   Wrote {count} lines to {path}. They include the data read from the GPU's \
             ROM."
        );
        Ok(())
    }
}

fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// Converts one of QEMU's trace lines, which may start with a process id and a time, to nvgsp's
/// trace format. Returns `None` for a line that is not recorded.
fn convert(line: &str) -> Option<String> {
    let (head, rest) = line.split_once(" (")?;
    let event = head.trim_end().rsplit([' ', ':']).next()?;
    let numbers = |mark: &str| -> Option<Vec<u64>> {
        let fields = rest.split_once(mark)?.1.replace("len=", "");
        let fields = fields.split([',', ' ', ')', '=']);
        fields.filter(|text| !text.is_empty()).map(number).collect()
    };
    let (kind, mark) = match event {
        "vfio_pci_reset" => return Some("RESET".into()),
        "vfio_msi_interrupt" => return Some("I".into()),
        "vfio_region_read" => ("R", ":region0+"),
        "vfio_region_write" => ("W", ":region0+"),
        "vfio_pci_read_config" => ("CR", ", @"),
        "vfio_pci_write_config" => ("CW", ", @"),
        _ => return None,
    };
    let (offset, value, width) = match numbers(mark)?[..] {
        [offset, width, value] if kind.ends_with('R') => (offset, value, width),
        [offset, value, width] => (offset, value, width),
        _ => return None,
    };
    if VRAM_WINDOW.contains(&offset) {
        return None;
    }
    Some(match width {
        4 => format!("{kind} {offset:#x} {value:#010x}"),
        _ => format!("{kind} {offset:#x} {value:#x} {width}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_event_gives_its_line() {
        for (event, line) in [
            (
                "region_read  (0000:01:00.0:region0+0x110100, 4) = 0x10",
                Some("R 0x110100 0x00000010"),
            ),
            (
                "region_write  (VFIO user </a b>:region0+0x88068, 0xff, 1)",
                Some("W 0x88068 0xff 1"),
            ),
            (
                "pci_read_config  (0000:01:00.0, @0x0, len=0x4) 0x220410de",
                Some("CR 0x0 0x220410de"),
            ),
            (
                "pci_write_config  (0000:01:00.0, @0x4, 0x107, len=0x2)",
                Some("CW 0x4 0x107 2"),
            ),
            ("pci_reset  (0000:01:00.0)", Some("RESET")),
            ("msi_interrupt  (a) vector 0 0xfee00000/0x21", Some("I")),
            ("region_read  (0000:01:00.0:region1+0x0, 4) = 0x1", None),
            ("region_read  (0000:01:00.0:region0+0x0, 4", None),
            ("region_read  (a:region0+0x7ffffc, 4) = 0x1", None),
        ] {
            for stamp in ["", "12@1700000000.000001:", "2026-01-01T00:00:00.000001Z "] {
                let event = format!("{stamp}vfio_{event}");
                assert_eq!(convert(&event).as_deref(), line, "{event}");
            }
        }
    }
}
