// SPDX-License-Identifier: GPL-2.0

//! The fwctl character device, through which user space sends control commands to the firmware.
//!
//! The firmware trusts every command from the kernel. Only the checks here and in [`policy`]
//! protect it from user space.

pub(crate) mod policy;

use kernel::{
    prelude::*,
    sync::{new_spinlock, Arc, SpinLock},
};
use zerocopy::FromZeros;

use crate::{
    abi::{self, raw},
    gsp::{
        rm::{
            board::{Features, Sriov},
            clients::MAX_CLIENTS,
        },
        supervisor::{
            client::{Client, Recipient},
            Gsp,
        },
    },
    sys::{self, hook, text::set_field, time::RateLimit},
};
use policy::{Control, Facts, Feature, Scope, Target, CONTROLS};

/// The GPU's registered fwctl device.
pub(crate) struct Registration(#[expect(dead_code)] sys::fwctl::Registration<File>);

impl Registration {
    /// Registers the fwctl device that gives user space access to `gsp`.
    pub(crate) fn new(gsp: &Arc<Gsp>) -> Result<Self> {
        let device = pin_init!(Device {
            gsp: gsp.clone(),
            log_limit <- new_spinlock!(RateLimit::new()),
        });
        let device = Arc::pin_init(device, GFP_KERNEL)?;
        sys::fwctl::Registration::new(&gsp.gpu.pci, device).map(Self)
    }
}

#[pin_data]
struct Device {
    gsp: Arc<Gsp>,
    #[pin]
    log_limit: SpinLock<RateLimit>,
}

impl Device {
    /// Logs why a request was refused, when the errno alone does not explain it. The log is
    /// rate-limited so that a user cannot flood it.
    fn log_refusal(&self, cause: core::fmt::Arguments<'_>) {
        if self.log_limit.lock().allows() {
            dev_notice!(self.gsp.gpu.dev(), "{}\n", cause);
        }
    }
}

/// An open file.
struct File {
    device: Arc<Device>,
    client: Client,
}

impl File {
    /// Checks a request against the policy and any BPF program, and returns its entry in the table
    /// of allowed controls. `room` is the size of the caller's reply buffer.
    fn admit(
        &self,
        scope: Scope,
        header: &raw::nvgsp_rpc_header,
        params: &[u8],
        room: usize,
    ) -> Result<&'static Control> {
        let gsp = self.client.gsp();
        let control = policy::find(header.control).ok_or(EOPNOTSUPP)?;
        if scope < control.scope || scope as u32 > gsp.settings.max_scope() {
            return Err(EPERM);
        }
        if params.len() != control.size || room < size_of_val(header) + control.size {
            return Err(EMSGSIZE);
        }
        if header.status != 0 {
            return Err(EINVAL);
        }

        let facts = Facts {
            vfs_enabled: gsp.gpu.pci.has_virtual_functions(),
            vram_size: gsp.identity()?.vram_size,
        };
        let needed = control.check(params, facts).map_err(|violation| {
            self.device
                .log_refusal(format_args!("refusing {}: {violation}", control.name));
            EINVAL
        })?;
        if scope < needed {
            return Err(EPERM);
        }
        hook::check(&gsp.gpu.pci, control.id, scope as u32, params)?;
        Ok(control)
    }
}

impl sys::fwctl::Context for File {
    type Device = Device;

    const DEVICE_TYPE: u32 = raw::FWCTL_DEVICE_TYPE_NVGSP;

    fn open(device: Arc<Device>) -> Result<Self> {
        let client = Client::new(device.gsp.clone()).inspect_err(|&err| {
            if err == EMFILE {
                device.log_refusal(format_args!("refusing more than {MAX_CLIENTS} open files"));
            }
        })?;
        Ok(Self { device, client })
    }

    fn info(&self) -> Result<KVec<u8>> {
        let gsp = self.client.gsp();
        let identity = gsp.identity()?;
        let entry_size = size_of::<raw::fwctl_info_nvgsp_control>();
        let mut info = raw::fwctl_info_nvgsp {
            controls_offset: size_of::<raw::fwctl_info_nvgsp>().try_into()?,
            control_size: entry_size.try_into()?,
            num_controls: CONTROLS.len().try_into()?,
            max_scope: gsp.settings.max_scope(),
            chip_id: gsp.gpu.chip.id,
            chip_revision: gsp.gpu.chip.revision,
            vram_size: identity.vram_size,
            uuid: identity.uuid.0,
            ..FromZeros::new_zeroed()
        };
        set_field(info.chip.as_mut_bytes(), gsp.gpu.chip);
        set_field(info.firmware.as_mut_bytes(), abi::VERSION);
        set_field(
            info.name.as_mut_bytes(),
            sys::text::Printable(&identity.name),
        );

        let mut bytes =
            KVec::with_capacity(size_of_val(&info) + CONTROLS.len() * entry_size, GFP_KERNEL)?;
        bytes.extend_from_slice(info.as_bytes(), GFP_KERNEL)?;
        for control in CONTROLS {
            let flag = |set: bool, flag: u32| if set { flag } else { 0 };
            let entry = raw::fwctl_info_nvgsp_control {
                id: control.id,
                size: control.size.try_into()?,
                scope: control.scope as u32,
                flags: flag(control.read_only, raw::NVGSP_CONTROL_READ_ONLY)
                    | flag(control.is_conditional(), raw::NVGSP_CONTROL_CONDITIONAL),
            };
            bytes.extend_from_slice(entry.as_bytes(), GFP_KERNEL)?;
        }
        Ok(bytes)
    }

    fn rpc(&self, scope: u32, message: &mut [u8], room: usize) -> Result {
        let scope = Scope::from_raw(scope).ok_or(EOPNOTSUPP)?;
        let (front, params) = message
            .split_at_mut_checked(size_of::<raw::nvgsp_rpc_header>())
            .ok_or(EMSGSIZE)?;
        let mut header = raw::nvgsp_rpc_header::read_from_bytes(front).map_err(|_| EMSGSIZE)?;
        let control = self.admit(scope, &header, params, room)?;

        let recipient = match control.target {
            Target::Device => Recipient::Device,
            Target::Subdevice => Recipient::Subdevice,
            Target::InternalSubdevice => Recipient::Internal,
        };
        let is_supported = |board: &Features| match control.feature {
            None => true,
            Some(Feature::Nvlink) => board.nvlinks != 0,
            Some(Feature::Mig) => board.mig,
            Some(Feature::Vgpu) => board.sriov == Sriov::ForVgpu,
            Some(Feature::VgpuTypes) => board.sriov != Sriov::NotForVgpu,
            // Only the platform's ACPI methods report this feature, and the driver calls none.
            Some(Feature::PlatformPower) => false,
        };
        let status = match self
            .client
            .control(recipient, control.id, params, is_supported)
        {
            Err(err) if err == ENOSPC => {
                let cause = "the firmware would hold more than 64 vGPU types";
                self.device
                    .log_refusal(format_args!("refusing {}: {cause}", control.name));
                return Err(EINVAL);
            }
            result => result?,
        };
        if status.is_ok() {
            control.scrub(params);
        }
        header.status = status.0;
        header.write_to(front).map_err(|_| EMSGSIZE)
    }
}
