// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Moves a GPU between nvgsp and other drivers.

use crate::failure::{Failure, Kind, Result};
use crate::function::{Binding, Function, Note, GPU_DRIVERS, STUB, VFIO};
use crate::state::wait_for_probe;
use crate::vfio::{self, Move};
use crate::{chips, kernel, kmsg, lookup, lost, order, permanent, unsupported, users};
use nvgsp::{Gpu, GpuName, DRIVER};
use std::collections::BTreeSet;

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Also adds the GPU to the list of permanent GPUs (`bind`), or removes it from the list
    /// (`unbind`).
    pub permanent: bool,
    /// Overrides the refusals that a user may overrule, such as for a GPU that a program is using.
    pub force: bool,
    /// Takes the GPU even if it drives a display.
    pub take_display: bool,
}

/// What a `bind` or an `unbind` did.
pub struct Outcome<'a> {
    pub gpu: Move<'a>,
    /// The card's other functions.
    pub functions: Vec<Move<'a>>,
    /// Whether the GPU is now permanent, or `None` if the command was not asked to change that.
    pub permanent: Option<bool>,
    pub was_permanent: bool,
    pub warnings: Vec<String>,
}

impl<'a> Outcome<'a> {
    fn begin(gpu: Function<'a>) -> Self {
        Self {
            gpu: (gpu, gpu.binding()),
            functions: Vec::new(),
            permanent: None,
            was_permanent: permanent::is_own(gpu.system, gpu.address),
            warnings: Vec::new(),
        }
    }
}

fn find(function: Function<'_>) -> Result<Gpu> {
    lookup::find(function.system, GpuName::Address(function.address))
}

/// Fails if a program uses the GPU through another GPU driver. `force` skips the check, and those
/// programs then lose the GPU. It cannot skip the check for NVIDIA's driver, whose unbind blocks
/// unkillably until the last user has gone.
fn check_unused(gpu: Function<'_>, force: bool) -> Result<()> {
    let (address, driver) = (gpu.address, gpu.driver().unwrap_or_default());
    let waits = driver == "nvidia";
    if !GPU_DRIVERS.contains(&driver.as_str()) || force && !waits {
        return Ok(());
    }
    let busy = |kind, user: &str| {
        Failure::new(
            kind,
            format!("{address} is in use: {user} holds it through {driver}"),
        )
    };
    let users = users::find(gpu.system, &users::nodes(&gpu), &[]);
    let advice = || {
        let each =
            BTreeSet::from_iter(users.iter().map(|user| user.advice().trim_end_matches('.')));
        Vec::from_iter(each).join(". ")
    };
    match users::describe(&users) {
        Some(users) if waits => Err(busy(Kind::Failed, &users).hint(format!(
            "nvidia would block the unbind until the GPU is closed. {}",
            advice()
        ))),
        Some(users) => Err(busy(Kind::NeedsFlag, &users).hint(format!(
            "--force takes the GPU anyway, and its users lose it. {}",
            advice()
        ))),
        None if users::has_nvidia_drm(&gpu) => Err(busy(Kind::Failed, "nvidia_drm")
            .hint("leave the desktop, and run `modprobe -r nvidia_drm`")),
        None => Ok(()),
    }
}

fn check_takeable(gpu: &Gpu, force: bool) -> Result<()> {
    let address = gpu.address();
    if let Some(refusal) = unsupported::by_id(gpu) {
        return Err(refusal);
    }
    if chips::drives_display(gpu) && !force {
        return Err(Failure::new(
            Kind::NeedsFlag,
            format!(
                "{address} is the boot display or has an active screen, and nvgsp drives no display"
            ),
        )
        .hint("add --force to take it anyway: its screens will go dark"));
    }
    Ok(())
}

/// Loads nvgsp and binds it to a GPU whose `driver_override` is already set to nvgsp.
fn start(function: Function<'_>, gpu: &Gpu) -> Result<()> {
    let earlier = kmsg::errors(function.system, gpu);
    // Load nvgsp before unbinding the old driver, so that a failed load leaves the GPU where it is.
    kernel::load(function.system, function.kernel, DRIVER)?;
    wait_for_probe(gpu);
    if gpu.is_bound() {
        return Ok(());
    }
    function.detach()?;
    function.attach(DRIVER).map_err(|error| {
        // The errno says little, but the driver's first error names the cause.
        let address = gpu.address();
        let prefix = format!("{DRIVER} {address}: ");
        let lines = kmsg::errors(function.system, gpu);
        let mut fresh = lines.iter().filter(|line| !earlier.contains(line));
        let cause = fresh.find_map(|line| Some(line.split_once(&prefix)?.1.to_owned()));
        if let Some(refusal) = cause.as_ref().and_then(|it| unsupported::in_text(gpu, it)) {
            return refusal;
        }
        let message = format!(
            "nvgsp could not start {address}: {}",
            cause.unwrap_or(error.to_string())
        );
        Failure::new(Kind::Unhealthy, message).hint(
            "`gspctl doctor` checks the firmware files, and `gspctl dump` shows a failed boot",
        )
    })
}

/// Moves a GPU to nvgsp. If that fails, the GPU goes back to its previous driver.
fn take(function: Function<'_>, gpu: &Gpu) -> Result<()> {
    let mut before = function.binding();
    if before.driver_override == DRIVER {
        // It was reserved for nvgsp, so it has no other driver to go back to.
        if before.driver.is_empty() {
            return start(function, gpu);
        }
        before.driver_override.clear();
    }
    // If the GPU returns from `unbind --to`, keep the record of the driver that it had before
    // nvgsp.
    let was_lent = before.driver_override == VFIO && function.recall(Note::Lent).is_some();
    function.set_override(DRIVER)?;
    let noted = if was_lent {
        Ok(())
    } else {
        function.remember(Note::Taken, &before)
    };
    noted
        .and_then(|()| start(function, gpu))
        .map_err(|mut failure| {
            if !was_lent {
                function.forget(Note::Taken);
            }
            if failure.kind == Kind::Unhealthy && lookup::is_vfio(&before.driver) {
                lost::note(function.system, function.address, &failure.message);
            }
            failure.and_undoing(function.restore(&before));
            failure
        })
}

/// Binds the GPU to nvgsp. If the card's other functions were moved to vfio-pci, they go back to
/// their drivers.
pub fn bind(function: Function<'_>, args: Options) -> Result<Outcome<'_>> {
    let Function {
        system,
        kernel,
        address,
    } = function;
    let gpu = find(function)?;
    wait_for_probe(&gpu);
    let mut outcome = Outcome::begin(function);
    if args.permanent {
        permanent::check_changeable(system, address, true)?;
    }
    let _groups = vfio::lock(function)?;
    if !gpu.is_bound() {
        // Skip the display check for a GPU that gspctl has taken before, whose screens are already
        // off.
        let known = function.recall(Note::Lent).is_some() || permanent::is_own(system, address);
        let is_dark = known && function.is_bound_to(VFIO) || function.is_bound_to(STUB);
        function.check_movable()?;
        check_unused(function, args.force)?;
        check_takeable(&gpu, args.force || args.take_display || is_dark)?;
        take(function, &gpu)?;
    }
    lost::forget(system, address);
    outcome.functions = vfio::take_back(function, &mut outcome.warnings);

    if args.permanent {
        permanent::set(system, kernel, address, true).map_err(|failure| Failure {
            message: format!(
                "{address} is bound to nvgsp, but could not be made permanent: {}",
                failure.message
            ),
            ..failure
        })?;
        outcome.permanent = Some(true);
    }
    // Clear `driver_override` for a permanent GPU, which the driver matches by its address. Proxmox
    // and others bind vfio-pci by PCI id, which an override would prevent.
    if permanent::in_driver(system).is_some_and(|gpus| gpus.contains(&address))
        && function.binding().driver_override == DRIVER
    {
        function.set_override("")?;
    }
    let hazards = order::hazards(system, &gpu).into_iter().flatten();
    let warnings = hazards.map(|hazard| format!("{}: {}", hazard.detail, hazard.remedy));
    outcome.warnings.extend(warnings);
    Ok(outcome)
}

/// Unbinds a GPU from nvgsp, and returns it to the driver that it had before `bind`.
fn give_back(function: Function<'_>) -> Result<()> {
    let home = function.recall(Note::Taken);
    function.detach()?;
    function.forget(Note::Taken);
    if let Some(home) = home {
        return function.restore(&home);
    }
    // Try each other driver by name. With `drivers_probe`, nvgsp itself could take the GPU again.
    function.restore(&Binding::default())?;
    let _ = GPU_DRIVERS.iter().find(|d| function.attach(d).is_ok());
    Ok(())
}

/// Unbinds the GPU from nvgsp and returns it to its previous driver. With `to_vfio`, binds every
/// function of its card to vfio-pci instead.
pub fn unbind(function: Function<'_>, args: Options, to_vfio: bool) -> Result<Outcome<'_>> {
    let Function {
        system,
        kernel,
        address,
    } = function;
    // A GPU can be removed from the permanent list even if another driver has it, or it is absent.
    let is_disowned = args.permanent && permanent::is_own(system, address);
    if !is_disowned {
        find(function)?;
    }
    let mut outcome = Outcome::begin(function);
    if args.permanent {
        permanent::check_changeable(system, address, false)?;
    }

    // Clear any "lost" note, since the GPU may have returned to nvgsp without `gspctl bind`.
    if function.is_bound_to(DRIVER) {
        lost::forget(system, address);
    }
    let is_held = match function.driver() {
        Some(driver) => driver == DRIVER || driver == VFIO && to_vfio,
        // After rmmod the GPU has no driver, but still waits to be given back.
        None => function.path("").exists() && function.recall(Note::Taken).is_some(),
    };
    if is_held && to_vfio {
        vfio::check_lendable(function, &[], args.force)?;
        outcome.functions = vfio::lend(function, &[], &|_| ())?;
        outcome.functions.pop();
    } else if is_held {
        let _groups = vfio::lock(function)?;
        give_back(function)?;
        outcome.functions = vfio::take_back(function, &mut outcome.warnings);
    } else if to_vfio || !is_disowned {
        lookup::require_bound(&find(function)?)?;
    }

    if args.permanent {
        permanent::set(system, kernel, address, false)?;
        outcome.permanent = Some(false);
    }
    Ok(outcome)
}
