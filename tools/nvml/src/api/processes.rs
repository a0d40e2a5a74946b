// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lists of the processes on a GPU. They are always empty, because nvgsp runs no GPU work.

use crate::abi::{ProcessList, ProcessLoads, VersionFirst, PROCESS_MODE_MAX};
use crate::error::Error;
use crate::ffi::{export, Array, Place, Versioned};
use crate::gpu::Gpu;

export! {
    fn nvmlDeviceGetComputeRunningProcesses
        | nvmlDeviceGetComputeRunningProcesses_v2
        | nvmlDeviceGetComputeRunningProcesses_v3
        | nvmlDeviceGetGraphicsRunningProcesses
        | nvmlDeviceGetGraphicsRunningProcesses_v2
        | nvmlDeviceGetGraphicsRunningProcesses_v3
        | nvmlDeviceGetMPSComputeRunningProcesses
        | nvmlDeviceGetMPSComputeRunningProcesses_v2
        | nvmlDeviceGetMPSComputeRunningProcesses_v3(
        _gpu: Gpu,
        count: Place<u32>,
        _processes: Array<u8>,
    ) {
        count.set(0)
    }

    /// For this function, NVML's API reference reports a wrong version as an invalid argument.
    fn nvmlDeviceGetRunningProcessDetailList(_gpu: Gpu, list: Place<ProcessList>) {
        let asked = list.get();
        if asked.version != ProcessList::VERSION || asked.mode >= PROCESS_MODE_MAX {
            return Err(Error::InvalidArgument);
        }
        list.set(ProcessList { num_proc_array_entries: 0, ..asked })
    }

    fn nvmlDeviceGetProcessUtilization(
        _gpu: Gpu,
        _samples: Array<u8>,
        count: Place<u32>,
        _since: u64,
    ) {
        count.set(0)?;
        Err(Error::NotFound)
    }

    fn nvmlDeviceGetProcessesUtilizationInfo(_gpu: Gpu, loads: Versioned<ProcessLoads>) {
        loads.0.set(ProcessLoads { process_samples_count: 0, ..loads.0.get() })?;
        Err(Error::NotFound)
    }
}
