// SPDX-License-Identifier: GPL-2.0

//! Checks of one GPU.

use super::finding::{fail, warn, Finding};
use super::host::Host;
use nvgsp::{Device, Gpu, FIRMWARE_VERSION};
use nvgsp_host::failure::{Failure, SEE_HEALTH};
use nvgsp_host::{chips, lookup::bind_hint, order, state, unsupported};
use std::path::PathBuf;

pub fn checks(host: &Host<'_>, gpu: &Gpu) -> Vec<(&'static str, Finding)> {
    if let Some(refusal) = unsupported::why(gpu).filter(|_| !gpu.is_bound()) {
        let remedy = refusal.hint.unwrap_or_default();
        return vec![("gpu", warn(refusal.message, remedy))];
    }
    let mut checks = vec![("firmware", firmware(host, gpu)), ("driver", driver(gpu))];
    checks.push(("reset", reset(gpu)));
    if gpu.is_bound() && state::name(gpu) == state::RUNNING {
        checks.push(("access", access(gpu)));
    }
    if let Some(hazards) = order::hazards(host.system, gpu) {
        if hazards.is_empty() {
            let detail = "nvgsp comes first when the GPU is given back";
            checks.push(("order", Finding::Ok(detail.into())));
        }
        let findings = hazards.into_iter().map(|h| warn(h.detail, h.remedy));
        checks.extend(findings.map(|finding| ("order", finding)));
    }
    checks
}

/// Returns the directories in which the kernel looks for firmware, in order.
fn search_path(host: &Host<'_>) -> Vec<PathBuf> {
    let release = &host.release;
    let custom = host
        .system
        .read("/sys/module/firmware_class/parameters/path")
        .ok()
        .filter(|path| !path.is_empty());
    let standard = [
        format!("updates/{release}"),
        "updates".into(),
        release.clone(),
        String::new(),
    ]
    .map(|folder| format!("/lib/firmware/{folder}"));
    custom
        .into_iter()
        .chain(standard)
        .map(|folder| host.system.path(&folder))
        .collect()
}

/// Describes what is wrong with the firmware file `name`, or returns `None` if the file is usable.
fn defect(folders: &[PathBuf], name: &str) -> Option<String> {
    let in_folders = |suffix| {
        folders
            .iter()
            .map(move |folder| folder.join(format!("{name}{suffix}")))
    };
    let candidates: Vec<PathBuf> = ["", ".zst", ".xz"]
        .into_iter()
        .flat_map(in_folders)
        .collect();
    let problem = match candidates.iter().find_map(|path| path.metadata().ok()) {
        Some(file) if file.len() > 0 => return None,
        Some(_) => "is empty",
        None if candidates.iter().any(|path| path.is_symlink()) => "is a dangling link",
        None => "is missing",
    };
    Some(format!("{name} {problem}"))
}

fn firmware(host: &Host<'_>, gpu: &Gpu) -> Finding {
    let Some(files) = chips::firmware_files(gpu) else {
        return warn(
            "gspctl does not know this PCI id, so it cannot say which firmware files the GPU needs",
            "try `gspctl bind`: the driver knows a chip by its registers",
        );
    };
    let folders = search_path(host);
    let defects: Vec<String> = files
        .iter()
        .filter_map(|name| defect(&folders, name))
        .collect();
    if defects.is_empty() {
        return Finding::Ok(format!(
            "the {} files of version {FIRMWARE_VERSION} are there",
            files.len()
        ));
    }
    fail(defects.join("; "), format!("install firmware-nvidia-graphics (on Debian 13, from trixie-backports), or a linux-firmware that has {FIRMWARE_VERSION}"))
}

fn driver(gpu: &Gpu) -> Finding {
    if gpu.is_bound() {
        return match state::require_running(gpu) {
            Ok(()) => Finding::Ok("nvgsp holds it, and it is running".into()),
            Err(failure) => fail(failure.message, SEE_HEALTH),
        };
    }
    let holder = gpu.driver().unwrap_or("no driver".into());
    if chips::drives_display(gpu) {
        let remedy = format!(
            "use another GPU, or give up its screens with `gspctl bind --force {}`",
            gpu.address()
        );
        return warn(
            format!("{holder} holds it, and it drives a display"),
            remedy,
        );
    }
    warn(format!("{holder} holds it"), bind_hint(gpu))
}

/// Checks that the kernel can reset the GPU. Only a reset clears a fault, or what a VM has left.
pub fn reset(gpu: &Gpu) -> Finding {
    match gpu.read("reset_method") {
        Ok(methods) if methods.is_empty() => warn(
            "its reset_method is empty, so the kernel cannot reset it",
            format!("echo default >{}", gpu.path("reset_method").display()),
        ),
        Ok(methods) => Finding::Ok(format!("the kernel can reset it by: {methods}")),
        // Kernels before 5.15 have no `reset_method`, only `reset`.
        Err(_) if gpu.path("reset").exists() => Finding::Ok("the kernel can reset it".into()),
        Err(_) => warn(
            "the kernel knows no way to reset it",
            "try another slot; until then, only a power cycle cures a fault",
        ),
    }
}

fn access(gpu: &Gpu) -> Finding {
    match Device::open(gpu).and_then(|device| device.firmware_version()) {
        Ok(version) => Finding::Ok(format!("firmware {version} answers this user")),
        Err(error) => {
            let failure = Failure::from(error);
            fail(failure.message, failure.hint.unwrap_or_default())
        }
    }
}
