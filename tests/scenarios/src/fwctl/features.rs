// SPDX-License-Identifier: GPL-2.0

//! Tests requests that the driver must refuse because the firmware does not check them itself, such
//! as a control for a feature that the board lacks.

use super::{examine, Case, PEAK_POWER_LIMITS};
use crate::fwtest::{self, Request, UPLOAD};
use anyhow::Result;
use vm::{Guest, Suite};

const NOT_SUPPORTED: u64 = 0x56;

/// The internal controls that need an optional feature, each with the size of its parameters.
const NVLINK: (u32, usize) = (0x2080_0a93, 3600);
const MIG: (u32, usize) = (0x2080_0a63, 4328);
const SRIOV: [(u32, usize); 2] = [(0x2080_4006, 520), (0x2080_400a, 1)];

pub fn register(suite: &mut Suite) {
    // The three flags say whether the board has NVLink, MIG and vGPU support.
    for (board, has) in [
        ("tu106", [false, false, false]),
        ("tu102", [true, false, false]),
        ("gb206", [false, false, false]),
        ("t4", [false, false, true]),
        ("rtxpro6000", [false, false, true]),
        ("gh100", [true, true, true]),
    ] {
        let name = format!("absent_features::{board}");
        let run = move |guest: &Guest| absent_features(guest, board, has);
        match board {
            "tu102" => suite.debug(&name, run),
            _ => suite.stock(&name, run),
        };
    }
    suite.stock("no_vgpu_types_for_a_geforce", no_vgpu_types_for_a_geforce);
    suite.stock("only_enabled_links", only_enabled_links);
    suite.stock("vgpu_types_add_up", vgpu_types_add_up);
}

fn absent_features(guest: &Guest, board: &str, [nvlink, mig, sriov]: [bool; 3]) -> Result<()> {
    let gpu = fwtest::start(guest, board)?;
    let controls = [
        (NVLINK, nvlink),
        (MIG, mig),
        (SRIOV[0], sriov),
        (SRIOV[1], sriov),
        ((PEAK_POWER_LIMITS, 24), false),
    ];
    gpu.model.reset_report();
    let replies = fwtest::batch(
        guest,
        &gpu,
        &controls.map(|((id, size), _)| Request::new(id, size)),
    )?;
    let arrivals = fwtest::arrivals(&gpu);
    assert_eq!(replies.len(), controls.len());
    for (((id, _), present), reply) in controls.into_iter().zip(replies) {
        let status = if present { 0 } else { NOT_SUPPORTED };
        assert_eq!(
            (reply.status, arrivals.contains_key(&id)),
            (Some(status), present),
            "control {id:#x}"
        );
    }
    Ok(())
}

/// Checks that a GeForce board refuses vGPU types, even though it has an SR-IOV virtual function.
fn no_vgpu_types_for_a_geforce(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gb206")?;
    let replies = fwtest::batch(guest, &gpu, &[Request::new(UPLOAD, 334_344)])?;
    assert_eq!(replies[0].status, Some(NOT_SUPPORTED));
    assert!(!fwtest::arrivals(&gpu).contains_key(&UPLOAD));
    Ok(())
}

/// Checks that the driver asks the firmware only about enabled NVLinks. The model complains of a
/// request for a disabled link, or of one sent before the link masks are synchronised.
fn only_enabled_links(guest: &Guest) -> Result<()> {
    let all = [Request::new(NVLINK.0, NVLINK.1)
        .set64(0, u32::MAX.into())
        .show()];
    let partly = guest.plug_faulty("ga100", "nvlink-disabled=0x3")?;
    partly.model.inject("nvlink-init-disabled=0x30".parse()?);
    let partitioned = guest.plug_faulty("ga100", "mig-on")?;
    guest.insmod("")?;

    let params = fwtest::batch(guest, &partly, &all)?.remove(0).ok()?;
    assert_eq!(fwtest::word(&params, 0), 0xfcc);
    let replies = fwtest::batch(guest, &partitioned, &all)?;
    assert_eq!(replies[0].status, Some(NOT_SUPPORTED));
    Ok(())
}

/// Checks the firmware's limit of 64 vGPU types. The limit covers all uploads since the firmware
/// booted or was told to discard its types.
fn vgpu_types_add_up(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gh100")?;
    let upload = |discard, count, errno| Case {
        control: UPLOAD,
        request: Request::new(UPLOAD, 334_344)
            .set32(0, discard)
            .set32(4, count),
        errno,
    };
    let cases = [
        upload(0, 40, "OK"),
        upload(0, 25, "EINVAL"),
        upload(0, 24, "OK"),
        upload(0, 1, "EINVAL"),
        upload(1, 63, "OK"),
        upload(0, 2, "EINVAL"),
        upload(0, 1, "OK"),
    ];
    examine(guest, &gpu, &cases)?;
    guest.sh(format!("echo 1 >{}/nvgsp/recover", gpu.sysfs))?;
    examine(guest, &gpu, &[upload(0, 64, "OK")])
}
