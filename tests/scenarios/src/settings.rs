// SPDX-License-Identifier: GPL-2.0

//! Tests the administrator's settings: which GPUs the driver binds to, and the settings of each
//! GPU.

use crate::card::{gets, Card, QUICK};
use crate::fwtest::Request;
use anyhow::{ensure, Result};
use vm::{Driver, Guest, Suite};

const GPUS: &str = "/sys/module/nvgsp/parameters/gpus";

pub fn register(suite: &mut Suite) {
    suite.debug("per_gpu", per_gpu);
    suite.stock("last_value_counts", last_value_counts);
}

/// Checks that the last value wins if a module parameter is given twice, as happens when one file
/// in `modprobe.d` overrides another.
fn last_value_counts(guest: &Guest) -> Result<()> {
    let card = Card::plug(guest, "gh100")?;
    guest.insmod(&format!(
        "max_scope=9 rpc_timeout_ms=3000 auto_recover=1 auto_bind=1 gpus=0000:09:00.0 \
         max_scope=1 rpc_timeout_ms=4000 auto_recover=0 auto_bind=0 gpus={}",
        card.gpu.address
    ))?;
    for (name, value) in [
        ("max_scope", "1"),
        ("rpc_timeout_ms", "4000"),
        ("auto_recover", "0"),
    ] {
        assert_eq!(card.read(name)?, value, "{name}");
    }
    assert_eq!(guest.read(GPUS)?, card.gpu.address);

    guest.fails(format!("echo {} >{GPUS}", "0000:09:00.0,".repeat(79)))?;
    guest.sh(format!("echo ' 0000:09:00.0, ' >{GPUS}"))?;
    assert_eq!(guest.get(GPUS)?, b"0000:09:00.0,\n");
    Ok(())
}

fn per_gpu(guest: &Guest) -> Result<()> {
    let (card, other) = (Card::plug(guest, QUICK)?, Card::plug(guest, QUICK)?);
    guest.insmod(&format!(
        "auto_bind=0 max_scope=2 gpus={}",
        card.gpu.address
    ))?;
    assert_eq!(guest.driver_of(&other.gpu)?, None);
    for bad in [
        "01:00.0",
        "0000:01:20.0",
        "0000:01:00.0 0000:02:00.0",
        ",",
        "all",
    ] {
        guest.fails(format!("echo '{bad}' >{GPUS}"))?;
    }
    assert_eq!(guest.read(GPUS)?, card.gpu.address);
    let offer = |card: &Card| {
        guest.sh(format!(
            "echo {} >/sys/bus/pci/drivers_probe",
            card.gpu.address
        ))
    };
    guest.sh(format!(
        "echo {},{} >{GPUS}",
        card.gpu.address, other.gpu.address
    ))?;
    offer(&other)?;
    assert_eq!(guest.driver_of(&other.gpu)?, Some(Driver::Nvgsp));

    let settings = |card: &Card| {
        let values = ["max_scope", "rpc_timeout_ms", "auto_recover"].map(|file| card.read(file));
        Ok::<_, anyhow::Error>(values.into_iter().collect::<Result<Vec<_>>>()?.join(" "))
    };
    for (file, value, error) in [
        ("max_scope", "3", "not permitted"),
        ("max_scope", "4", "Invalid"),
        ("rpc_timeout_ms", "0", "Invalid"),
        ("rpc_timeout_ms", "60001", "Invalid"),
        ("auto_recover", "maybe", "Invalid"),
        ("max_scope", "0", ""),
        ("rpc_timeout_ms", "2000", ""),
        ("auto_recover", "0", ""),
    ] {
        let result = card.write(&format!("nvgsp/{file}"), value)?;
        ensure!(
            result.stderr.contains(error) && (result.status == 0) == error.is_empty(),
            "{result}"
        );
    }
    assert_eq!(settings(&other)?, "2 10000 1");

    // The settings must survive an unbind, and each must take effect.
    card.unbind()?;
    offer(&card)?;
    assert_eq!(settings(&card)?, "0 2000 0");
    let file = card.open()?;
    assert_eq!(file.call(&Request::default())?.errno, "EPERM");
    card.write("nvgsp/max_scope", "2")?;
    card.inject("late-reply=8000")?;
    gets(&file, "ETIMEDOUT")?;
    card.is("failed")
}
