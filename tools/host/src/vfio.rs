// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Moves all functions of a GPU's card to vfio-pci, and back to their previous drivers.

use crate::failure::{Failure, Kind, Result};
use crate::function::{Binding, Function, Note, STUB, VFIO};
use crate::group::{Group, GroupLock};
use crate::kernel;
use nvgsp::Address;

/// A PCI function, and its binding before this command.
pub type Move<'a> = (Function<'a>, Binding);

/// Returns the functions that must be on vfio-pci before a VM can open the GPU, with the GPU last.
///
/// These are the functions of the GPU's card, and any `companions` (devices that go to the same VM,
/// with the rest of their cards) that a host driver holds inside the GPU's IOMMU group.
pub fn travelling_with<'a>(gpu: Function<'a>, companions: &[Address]) -> Vec<Function<'a>> {
    let card = gpu.card();
    let groups = Group::of(&card);
    let in_the_way = groups.iter().flat_map(|group| group.obstacles(&card));
    let in_the_way = in_the_way.filter_map(|(name, _)| Address::parse(&name));
    let others = in_the_way.map(|address| Function { address, ..gpu });
    let goes_along = |other: &Function<'_>| {
        let mut card = other.card().into_iter();
        card.any(|function| companions.contains(&function.address))
    };
    others.filter(goes_along).chain(card.clone()).collect()
}

/// Fails if vfio-pci would refuse the card or, without `force`, if no VM could open the card.
pub fn check_lendable(gpu: Function<'_>, companions: &[Address], force: bool) -> Result<()> {
    let (address, card) = (gpu.address, &travelling_with(gpu, companions));
    gpu.check_movable()?;
    let groups = Group::of(card);
    let unsafe_mode = "/sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
    if groups.is_empty() && !gpu.system.read(unsafe_mode).is_ok_and(|on| on == "Y") {
        let message = format!("{address} is not behind an IOMMU, and {VFIO} needs one");
        return Err(Failure::new(Kind::Unsupported, message).hint(
            "turn on VT-d or AMD-Vi in the firmware's setup, and on Intel boot with intel_iommu=on",
        ));
    }
    let obstacles = groups.iter().flat_map(|group| group.obstacles(card));
    let obstacles: Vec<_> = obstacles
        .map(|(name, driver)| format!("{name} ({driver})"))
        .collect();
    if obstacles.is_empty() || force {
        return Ok(());
    }
    let message = format!(
        "no VM could open {address}, because host drivers hold other devices in its IOMMU group: \
         {}",
        obstacles.join(", ")
    );
    Err(Failure::new(Kind::NeedsFlag, message).hint(
        "unbind those devices or move the card to another slot; --force hands the card over anyway",
    ))
}

fn lend_one((function, before): &Move<'_>) -> Result<()> {
    // Write the note first, so that `bind` can clean up if this command is interrupted.
    function.remember(Note::Lent, before)?;
    function.reserve_for(VFIO)?;
    function.attach(VFIO).map_err(|error| {
        let message = format!("{VFIO} did not take {}: {error}", function.address);
        Failure::new(Kind::Failed, message).hint("the kernel's log (dmesg) may say more")
    })
}

/// Binds every function of the card to vfio-pci, or on failure leaves them all where they were.
/// `begin` is called before each function is moved. Returns all the functions, with the GPU last.
pub fn lend<'a>(
    gpu: Function<'a>,
    companions: &[Address],
    begin: &dyn Fn(&Move<'_>),
) -> Result<Vec<Move<'a>>> {
    kernel::load(gpu.system, gpu.kernel, VFIO)?;
    let functions = travelling_with(gpu, companions);
    let moves: Vec<Move<'_>> = functions.iter().map(|f| (*f, f.binding())).collect();
    for (index, step) in moves
        .iter()
        .enumerate()
        .filter(|(_, step)| step.1.driver != VFIO)
    {
        begin(step);
        if let Err(mut failure) = lend_one(step) {
            give_back(&moves[..=index], &mut |_, result| {
                failure.and_undoing(result)
            });
            return Err(failure);
        }
    }
    Ok(moves)
}

/// Undoes [`lend`], and calls `end` with the result for each function. A failure of one function
/// does not stop the others from being restored.
pub fn give_back(moves: &[Move<'_>], end: &mut dyn FnMut(&Move<'_>, Result<()>)) {
    for step @ (function, home) in moves.iter().rev().filter(|step| step.1.driver != VFIO) {
        // Skip a function that never moved, as without privilege, to avoid a confusing second
        // error.
        if function.binding() != *home {
            end(step, function.restore(home));
        }
        function.forget(Note::Lent);
    }
}

/// Moves a GPU to pci-stub. The GPU's `driver_override` is left empty, so that a VM manager can
/// still give the GPU to vfio-pci.
pub fn park(gpu: Function<'_>) -> Result<()> {
    // Unbinding from vfio-pci would block for as long as a VM has the GPU open.
    let _groups = lock(gpu)?;
    gpu.restore(&Binding {
        driver: STUB.into(),
        driver_override: String::new(),
    })
}

/// Returns the card's other functions that [`lend`] moved, with their previous bindings. Functions
/// that someone else has moved since are left out.
fn lent(gpu: Function<'_>) -> Vec<Move<'_>> {
    let siblings = gpu.siblings().into_iter();
    siblings
        .filter(|function| function.binding().driver_override == VFIO)
        .filter_map(|function| Some((function, function.recall(Note::Lent)?)))
        .collect()
}

/// Fails if a VM is using the GPU or a function that [`take_back`] would move, and stops any VM
/// from opening them until the result is dropped.
pub(crate) fn lock(gpu: Function<'_>) -> Result<Vec<Option<GroupLock>>> {
    let mut functions: Vec<_> = lent(gpu).into_iter().map(|(other, _)| other).collect();
    if !gpu.is_bound_to(nvgsp::DRIVER) {
        functions.push(gpu);
    }
    let groups = Group::of(&functions);
    groups.iter().map(|group| group.lock(gpu)).collect()
}

/// Returns the card's other functions to the drivers that they had before an earlier command moved
/// them to vfio-pci. A failure is only a warning, since the GPU works without those functions.
pub(crate) fn take_back<'a>(gpu: Function<'a>, warnings: &mut Vec<String>) -> Vec<Move<'a>> {
    let lent = lent(gpu);
    let moves = lent.iter().map(|(f, _)| (*f, f.binding())).collect();
    give_back(&lent, &mut |_, result| {
        warnings.extend(result.err().map(|failure| failure.message))
    });
    gpu.card()
        .iter()
        .for_each(|function| function.forget(Note::Lent));
    moves
}
