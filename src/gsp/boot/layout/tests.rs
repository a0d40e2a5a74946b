// SPDX-License-Identifier: GPL-2.0

//! The layout's KUnit suite.

use super::{
    samples::GA102, Error as Refusal, FspInputs, FspSizes, Heap, Inputs, Layout, GIB, MIB,
};
use kernel::prelude::*;

/// Returns the layout for `inputs`, or an error that fails the test.
fn layout(inputs: Inputs) -> Result<Layout> {
    Layout::new(&inputs).map_err(|_| EINVAL)
}

#[kunit_tests(nvgsp_layout)]
mod suite {
    use super::*;

    #[test]
    fn ga102() -> Result {
        let layout = layout(GA102)?;
        assert_eq!(layout.vga_workspace.start, 0x5_fff0_0000);
        assert_eq!(layout.frts.start, 0x5_ffe0_0000);
        assert_eq!(layout.bootloader.start, 0x5_ffdf_a000);
        assert_eq!(layout.image.start, 0x5_fc16_0000);
        assert_eq!(layout.heap.start, 0x5_f400_0000);
        assert_eq!(layout.wpr2.start, 0x5_f3f0_0000);
        assert_eq!(layout.non_wpr_heap.start, 0x5_f3e0_0000);
        Ok(())
    }

    #[test]
    fn a_low_workspace_is_moved_to_the_end() -> Result {
        let layout = layout(Inputs {
            vga_workspace: Some(GIB),
            ..GA102
        })?;
        assert_eq!(layout.vga_workspace.size, 0x2_0000);
        assert_eq!(layout.wpr2.end(), 0x5_fffe_0000);
        Ok(())
    }

    #[test]
    fn wpr2_ends_below_the_lock() -> Result {
        let layout = layout(Inputs {
            lock: Some(0x5_f001_f000),
            frts_size: 0,
            scrubbed: None,
            ..GA102
        })?;
        assert_eq!(layout.wpr2.end(), 0x5_f000_0000);
        assert_eq!(layout.frts.start, 0x5_f000_0000);
        Ok(())
    }

    #[test]
    fn too_little_vram_is_refused() {
        for vram in [0, MIB, 128 * MIB] {
            let refusal = Refusal::VramTooSmall { vram, usable: vram };
            assert_eq!(Layout::new(&Inputs { vram, ..GA102 }), Err(refusal));
        }
    }

    #[test]
    fn blackwell_sizes() {
        let sizes = FspSizes::new(&FspInputs {
            vram: 32 * GIB,
            heap: Heap::LIBOS3_HOPPER,
            non_wpr_heap_size: 0x22_0000,
            pmu_reserved_size: 0x182_0000,
            bootloader_size: 0x3_1000,
            image_size: GA102.image_size,
            retry: 0,
        });
        let expected = FspSizes {
            vga_workspace: 0x2_0000,
            heap: 135 * MIB,
            frts_offset: 0x1c0_0000,
        };
        assert_eq!(sizes, Ok(expected));
    }
}
