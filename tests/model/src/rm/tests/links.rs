// SPDX-License-Identifier: GPL-2.0

//! Tests of setting up the NVLinks, both in NVIDIA's order and in wrong orders.

use super::*;

const SYNC: u32 = 0x2080_3039;
const INIT_DISABLED: u32 = 0x2080_303b;
const ENABLE: u32 = 0x2080_303a;
const LINK_INFO: u32 = 0x2080_0a93;

impl Host {
    fn booted_with(chip: &str, faults: &[&str]) -> Self {
        let mut host = Self::new(chip);
        faults.iter().for_each(|fault| host.inject(fault));
        host.boot();
        host
    }

    /// Synchronises the masks as NVIDIA's driver does, and returns the links that remain enabled.
    pub(super) fn synchronise(&mut self) -> u32 {
        let mut links = word(&self.ask(0x2080_0a87, 1056, &[]), 16);
        links &= !word(&self.ask(SYNC, 48, &[links]), 32);
        links &= !word(&self.ask(INIT_DISABLED, 8, &[]), 0);
        self.ask(SYNC, 48, &[links, 0, links]);
        links
    }

    #[track_caller]
    fn refused(&mut self, id: u32, size: usize, start: &[u32], complaint: &str) {
        assert_ne!(self.control(id, &words(size, start)).0, 0);
        self.complained(complaint);
    }
}

#[test]
fn disabled_links_are_not_to_be_asked_about() {
    let mut host = Host::booted_with("ga100", &["nvlink-disabled", "nvlink-init-disabled=0x800"]);
    assert_eq!(host.synchronise(), 0x7fc);
    host.ask(ENABLE, 0, &[]);
    host.ask(LINK_INFO, 3600, &[0x7fc]);
    host.refused(LINK_INFO, 3600, &[0xfff], "0x803 are not enabled");
    // A user may ask NVIDIA's driver for any link's counters.
    assert_eq!(
        host.control(0x2080_3004, &words(16_912, &[1, 0, 1])).0,
        0x1f
    );
    assert_eq!(host.rm.report().nvlink_syncs, 2);
}

#[test]
fn a_healthy_board_needs_the_synchronisation_too() {
    let mut host = Host::new("tu102");
    host.refused(LINK_INFO, 3600, &[1], "not been synchronised");
    host.synchronise();
    host.refused(LINK_INFO, 3600, &[7], "0x4 are not enabled");
}

#[test]
fn under_mig_no_link_is() {
    let mut host = Host::booted_with("gh100", &["mig-on"]);
    assert_eq!(host.synchronise(), 0x3_ffff);
    host.ask(LINK_INFO, 3600, &[0]);
    host.refused(LINK_INFO, 3600, &[1], "0x1 are not enabled");
}

#[test]
fn each_boot_needs_every_step_of_the_synchronisation() {
    let mut host = Host::booted_with("ga102", &["nvlink-disabled=1"]);
    host.synchronise();
    host.boot();
    host.refused(INIT_DISABLED, 8, &[], "before the NVLink masks");
    for (id, size, links) in [(SYNC, 48, 0xe), (INIT_DISABLED, 8, 0), (SYNC, 48, 0xf)] {
        host.ask(id, size, &[links]);
        host.refused(LINK_INFO, 3600, &[2], "not been synchronised");
        host.refused(ENABLE, 0, &[], "not been synchronised");
    }
    host.refused(SYNC, 48, &[0x1e], "not discovered");
    host.ask(SYNC, 48, &[0xe]);
    host.ask(LINK_INFO, 3600, &[2]);
}

#[test]
fn an_h100_nvl_uses_12_of_its_18_links() {
    let mut host = Host::new("h100nvl");
    let links = host.synchronise();
    let info = host.ask(LINK_INFO, 3600, &[links]);
    let states: Vec<_> = (0..18).map(|link| info[20 + 56 * link]).collect();
    assert_eq!(states, [[3; 6], [3; 6], [0; 6]].concat());
    host.ask(SYNC, 48, &[links, 0, 0xfff, 0, links, 0, 0xfff]);
    host.refused(
        SYNC,
        48,
        &[links, 0, links, 0, links, 0, links],
        "no bridge",
    );
    assert_eq!(
        host.ask(0x2080_0a8e, 32, &[2])[4..16],
        words(12, &[2, 0x3f, 12])
    );
}
