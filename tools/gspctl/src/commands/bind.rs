// SPDX-License-Identifier: GPL-2.0

//! `gspctl bind` and `gspctl unbind`: move a GPU between nvgsp and other drivers.

#[cfg(test)]
mod tests;

use crate::output::Output;
use crate::select::{self, Selector, Target};
use clap::Args;
use nvgsp::Address;
use nvgsp_host::bind::{self, Options};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::function::{Function, VFIO};
use nvgsp_host::kernel::Kernel;
use nvgsp_host::lock::{self, Lock};
use std::fs::File;

#[derive(Args, Default)]
pub struct Bind {
    /// The GPU's PCI address
    #[arg(value_parser = select::address)]
    pub address: Option<Address>,
    /// Also bind the GPU to nvgsp at every boot, and whenever libvirt or driverctl gives it back
    #[arg(long)]
    pub permanent: bool,
    /// Take the GPU even if it drives a display, or a program has it open through nouveau
    #[arg(long)]
    pub force: bool,
}

#[derive(Args, Default)]
pub struct Unbind {
    /// The GPU's PCI address
    #[arg(value_parser = select::address)]
    pub address: Option<Address>,
    /// Bind all functions of the card to this driver; if one fails, none is moved
    #[arg(long, value_name = "DRIVER", value_parser = [VFIO])]
    pub to: Option<String>,
    /// Undo `bind --permanent`
    #[arg(long)]
    pub permanent: bool,
    /// Move the GPU even if another device in its IOMMU group would stop a VM from using it
    #[arg(long, requires = "to")]
    pub force: bool,
}

/// Returns the chosen GPU's function, and the GPU's lock, so that no cleaning is cut short. A GPU
/// that is named by its address need not be on the bus.
fn function<'a>(target: Target<'a>, kernel: &'a dyn Kernel) -> Result<(Function<'a>, File)> {
    let address = match target.selector {
        Some(Selector::Address(address)) => address,
        _ => target.any()?.address(),
    };
    let lock = Lock::of_gpu(target.system, address).take(lock::GPU_LIMIT)?;
    Ok((Function::new(target.system, kernel, address), lock))
}

pub fn bind(target: Target<'_>, kernel: &dyn Kernel, args: &Bind) -> Result<Output> {
    let target = target.or_address(args.address)?;
    if target.selector.is_none() {
        return Err(
            Failure::new(Kind::Usage, "bind needs the GPU's PCI address")
                .hint("`gspctl list` shows the addresses"),
        );
    }
    let options = Options {
        permanent: args.permanent,
        force: args.force,
        take_display: false,
    };
    let (gpu, _lock) = function(target, kernel)?;
    Ok(bind::bind(gpu, options)?.into())
}

pub fn unbind(target: Target<'_>, kernel: &dyn Kernel, args: &Unbind) -> Result<Output> {
    let target = target.or_address(args.address)?.explicit()?;
    let options = Options {
        permanent: args.permanent,
        force: args.force,
        take_display: false,
    };
    let (gpu, _lock) = function(target, kernel)?;
    Ok(bind::unbind(gpu, options, args.to.is_some())?.into())
}
