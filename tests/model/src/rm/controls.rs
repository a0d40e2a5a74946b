// SPDX-License-Identifier: GPL-2.0

//! The table of RM controls that the model answers, and the checks that apply to every control.

use super::{
    bus, ecc,
    equipment::Feature::{self, *},
    identity, link_setup, nvlink,
    objects::{Class, INTERNAL_CLIENT},
    params::{Outcome, Params, Refusal, Status},
    partition, perf, repair, vram, Memory, State,
};

const INIT_USER_SHARED_DATA: u32 = 0x2080_0afe;
const SET_DATA_POLL: u32 = 0x2080_0aff;
const EVICT_L2: u32 = 0x2080_0a6c;
const FILL_VRAM: u32 = 0x2080_0afa;
const OFFLINED_PAGES: u32 = 0x2080_1322;
const DYNAMIC_OFFLINED_PAGES: u32 = 0x2080_1348;
const ADD_VGPU_TYPE: u32 = 0x2080_4003;
const SET_PAGE_DIRECTORY: u32 = 0x0080_1813;
const UNSET_PAGE_DIRECTORY: u32 = 0x0080_1814;

/// The ids of the `INTERNAL_*` and `VGPU_MGR_INTERNAL_*` controls, without their last byte.
const INTERNAL_INTERFACES: [u32; 2] = [0x20_800a, 0x20_8040];

const COPY_OUT_ON_ERROR: u32 = 1;

type Handler = fn(&mut State, &mut Params<'_>) -> Outcome;

/// Each control's id, the size of its parameters, the feature that it needs, and its handler.
#[rustfmt::skip]
pub(super) const TABLE: &[(u32, usize, Feature, Handler)] = &[
    (0x2080_01a4,      16, Any,             identity::chip_details),
    (0x2080_013f,     136, Any,             identity::oem_board_info),
    (0x2080_0169,     504, Inventory,       identity::oem_info),
    (0x2080_2609,       8, Inventory,       identity::module_info),
    (0x0080_0294,       4, Any,             identity::brand_caps),
    (0x2080_1303,     460, Any,             identity::fb_info),
    (0x2080_3601,      72, Any,             identity::gsp_features),
    (0x2080_0810,     124, Any,             identity::bios_info),
    (0x2080_0156,      16, Any,             identity::inforom_image_version),
    (0x2080_014b,       5, Any,             identity::inforom_object_version),
    (0x2080_2a08,       4, Any,             identity::fault_method_buffer_size),
    (0x2080_0157,       0, Ecc,             |_, _| Ok(())),
    (0x2080_0133,       8, Ecc,             ecc::configuration),
    (0x2080_0134,       4, Ecc,             ecc::configure),
    (0x2080_012f,   1_464, Ecc,             ecc::status),
    (0x2080_3401,      40, Any,             ecc::volatile_counts),
    (0x2080_3400,      96, Any,             ecc::aggregate_counts),
    (0x2080_0136,       8, Ecc,             ecc::clear),
    (0x2080_1322,   2_056, PageRetirement,  repair::offlined_pages),
    (0x2080_1348,   1_040, Ecc,             repair::dynamic_offlined_pages),
    (0x2080_1344,   6_152, RowRemapping,    repair::remapped_rows),
    (0x2080_1347,      20, RowRemapping,    repair::remapper_histogram),
    (0x2080_01ab,       1, Any,             ecc::reset_required),
    (0x2080_01ae,       1, Mig,             ecc::drain_recommended),
    (0x2080_1823,     420, Any,             bus::info),
    (0x2080_1813,      76, Any,             bus::counters),
    (0x2080_1816,      18, Any,             bus::lane_counters),
    (0x2080_1819,      32, Any,             bus::traffic),
    (0x2080_1814,       4, Any,             bus::clear_counters),
    (0x2080_1805,       4, Any,             bus::set_speed),
    (0x2080_182b,      28, Rack,            nvlink::c2c_info),
    (0x2080_3083,      37, Any,             nvlink::platform_info),
    (0x2080_0a93,   3_600, Nvlink,          nvlink::link_info),
    (0x2080_3004,  16_912, Nvlink,          nvlink::counters),
    (0x2080_3050,  28_696, Nvlink,          nvlink::counters_v2),
    (0x2080_3009,      80, Nvlink,          nvlink::fatal_errors),
    (0x2080_3014,   3_588, Nvlink,          nvlink::ecc_errors),
    (0x2080_3005,      16, Nvlink,          nvlink::clear_counters),
    (0x2080_3081,   1_032, Nvlink,          nvlink::inject_error),
    (0x2080_2068,       4, Any,             perf::pstate),
    (0x2080_200b,     780, Any,             perf::level_info),
    (0x2080_0afd,      24, PlatformPower,   perf::peak_power_limits),
    (0x2080_2087,      12, Any,             perf::video_load),
    (0x2080_2096,  55_888, Any,             perf::load_history),
    (0x2080_3602,      88, Any,             perf::rm_heap),
    (0x2080_3604,   1_040, Any,             perf::libos_heap),
    (0x2080_0aeb,       8, Any,             perf::free_heap),
    (0x2080_0a4c,       4, Any,             partition::mig_mode),
    (0x2080_0a63,   4_328, Mig,             partition::mig_profiles),
    (0x2080_0181,     280, Mig,             partition::mig_capacity),
    (ADD_VGPU_TYPE, 334_344, Vgpu,            partition::add_vgpu_types),
    (0x2080_400a,       1, Vgpu,            partition::migration_support),
    (0x2080_4006,     520, Vgpu,            partition::vgpu_fb_usage),
    // The controls that drivers send for their own use.
    (0x2080_0137,       4, Any,             identity::gpc_mask),
    (0x2080_0138,       8, Any,             identity::tpc_mask),
    (0x2080_0a1c,      40, Any,             identity::memory_system),
    (0x2080_015f,      24, Any,             vram::scrubber_status),
    (0x2080_0a87,   1_056, NvlinkDiscovery, link_setup::device_info),
    (0x2080_0a8e,      32, Nvlink,          link_setup::controller_info),
    (0x2080_3039,      48, Nvlink,          link_setup::synchronise),
    (0x2080_303b,       8, Nvlink,          link_setup::init_disabled),
    (0x2080_0a29,       1, Nvlink,          link_setup::trains_itself),
    (0x2080_0a8f,      12, Nvlink,          link_setup::program_speed),
    (0x2080_303a,       0, Nvlink,          link_setup::enable),
    (0x2080_0a5c,   2_068, Any,             identity::interrupt_table),
];

/// The header of a control.
pub(super) struct Call {
    pub client: u32,
    pub object: u32,
    pub id: u32,
    pub flags: u32,
}

impl Call {
    pub fn serve(&self, state: &mut State, params: &mut Params<'_>, dma: &dyn Memory) -> Outcome {
        self.check_header(state)?;
        if let Some(status) = state.faults.status_of(self.id) {
            let breach = None;
            return Err(Refusal { status, breach });
        }
        match self.id {
            INIT_USER_SHARED_DATA | SET_DATA_POLL if self.client != INTERNAL_CLIENT => {
                Status::InvalidClient.breach("the shared data page belongs to the internal client")
            }
            INIT_USER_SHARED_DATA => state.sensors.attach(params, dma),
            SET_DATA_POLL => state.sensors.set_poll(params),
            EVICT_L2 if self.client != INTERNAL_CLIENT => Status::InvalidClient
                .breach("only the internal client may ask for L2 to be written back"),
            EVICT_L2 => vram::evict_l2(state, params),
            FILL_VRAM if self.client != INTERNAL_CLIENT => Status::InvalidClient
                .breach("only the internal client may ask for VRAM to be filled"),
            FILL_VRAM => vram::fill(state, params),
            OFFLINED_PAGES | DYNAMIC_OFFLINED_PAGES if self.client == INTERNAL_CLIENT => {
                repair::check_list_request(state, self.id == OFFLINED_PAGES)?;
                self.serve_from_table(state, params)
            }
            SET_PAGE_DIRECTORY => self.check_address_space(state, params, 32, 16),
            UNSET_PAGE_DIRECTORY => self.check_address_space(state, params, 8, 0),
            _ => self.serve_from_table(state, params),
        }
    }

    fn check_header(&self, state: &State) -> Outcome {
        if self.flags & !COPY_OUT_ON_ERROR != 0 {
            return Status::InvalidArgument.breach(format!("flags {:#x} are set", self.flags));
        }
        let found = state.objects.class_of(self.client, self.object)?;
        let wanted = match self.id >> 16 {
            0x0000 => Class::Client,
            0x0080 => Class::Device,
            0x2080 => Class::Subdevice,
            _ => return Err(Status::NotSupported.into()),
        };
        if found != wanted {
            return Status::NotSupported.breach(format!("sent to a {found:?}, not a {wanted:?}"));
        }
        Ok(())
    }

    fn serve_from_table(&self, state: &mut State, params: &mut Params<'_>) -> Outcome {
        let row = TABLE.iter().find(|row| row.0 == self.id);
        let &(_, size, feature, handler) = row.ok_or(Status::NotSupported)?;
        params.expect_len(size)?;
        if self.id == ADD_VGPU_TYPE {
            // Record the upload on every board, since tests use this large control to check the
            // transport.
            partition::record_upload(state, params);
        }
        match state.board.has(feature) {
            true => handler(state, params),
            false if self.requires_feature_check(state) => Status::NotSupported.breach(format!(
                "this internal control needs {feature:?}, which the board lacks"
            )),
            false => Err(Status::NotSupported.into()),
        }
    }

    /// Returns whether it is a mistake to send this control to a board without its feature.
    ///
    /// NVIDIA's driver sends an internal control only after finding the feature, so the real
    /// firmware may not check for itself. A vGPU upload to a board without SR-IOV is allowed,
    /// because tests use it to check the transport.
    fn requires_feature_check(&self, state: &State) -> bool {
        let has_sriov = state.board.equipment().virtual_functions > 0;
        INTERNAL_INTERFACES.contains(&(self.id >> 8)) && (self.id != ADD_VGPU_TYPE || has_sriov)
    }

    fn check_address_space(
        &self,
        state: &State,
        params: &Params<'_>,
        size: usize,
        handle_at: usize,
    ) -> Outcome {
        params.expect_len(size)?;
        match state.objects.class_of(self.client, params.u32(handle_at))? {
            Class::AddressSpace => Ok(()),
            other => Status::InvalidHandle.breach(format!("a {other:?} has no page directory")),
        }
    }
}
