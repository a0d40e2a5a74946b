/* SPDX-License-Identifier: GPL-2.0 */
/* What the host and the firmware tell each other about the machine at boot. */
#ifndef NVGSP_R570_144_INFO_H
#define NVGSP_R570_144_INFO_H

#include <linux/types.h>

struct gsp_pci_ids {				/* NV: BUSINFO */
	__u16 device;				/* NV: deviceID */
	__u16 vendor;				/* NV: vendorID */
	__u16 subsystem_device;			/* NV: subdeviceID */
	__u16 subsystem_vendor;			/* NV: subvendorID */
	__u8 revision;				/* NV: revisionID */
	__u8 pad0[1];
};

struct gsp_vf_info {				/* NV: GSP_VF_INFO */
	__u32 total_vfs;			/* NV: totalVFs */
	__u32 first_vf_offset;			/* NV: firstVFOffset */
	__u64 bar0_address;			/* NV: FirstVFBar0Address */
	__u64 bar1_address;			/* NV: FirstVFBar1Address */
	__u64 bar2_address;			/* NV: FirstVFBar2Address */
	__u8 bar0_is_64bit;			/* NV: b64bitBar0 */
	__u8 bar1_is_64bit;			/* NV: b64bitBar1 */
	__u8 bar2_is_64bit;			/* NV: b64bitBar2 */
	__u8 pad0[5];
};

#define GSP_CPU_X86_64				0		/* NV, unlisted: OOR_ARCH_X86_64 */
#define GSP_CPU_ARM64				3		/* NV, unlisted: OOR_ARCH_AARCH64 */
#define GSP_HYPERVISOR_NONE			4		/* NV, unlisted: OS_HYPERVISOR_UNKNOWN */

/*
 * @pci_location is domain << 32 | bus << 8 | device. @pci_id and
 * @pci_subsystem_id are the config space words, with the vendor in the low half.
 */
struct gsp_system_info {			/* NV: GspSystemInfo */
	__u64 registers_address;		/* NV: gpuPhysAddr */
	__u64 vram_bar_address;			/* NV: gpuPhysFbAddr */
	__u64 instance_bar_address;		/* NV: gpuPhysInstAddr */
	__u64 io_bar_address;			/* NV: gpuPhysIoAddr */
	__u64 pci_location;			/* NV: nvDomainBusDeviceFunc */
	__u8 opaque0[8];
	__u64 notify_surface_address;		/* NV: notifyOpSharedSurfacePhysAddr */
	__u64 pcie_atomic_ops;			/* NV: pcieAtomicsOpMask */
	__u64 console_size;			/* NV: consoleMemSize */
	__u64 max_user_address;			/* NV: maxUserVa */
	__u32 config_mirror_base;		/* NV: pciConfigMirrorBase */
	__u32 config_mirror_size;		/* NV: pciConfigMirrorSize */
	__u32 pci_id;				/* NV: PCIDeviceID */
	__u32 pci_subsystem_id;			/* NV: PCISubDeviceID */
	__u32 pci_revision;			/* NV: PCIRevisionID */
	__u32 pcie_atomic_completer_caps;	/* NV: pcieAtomicsCplDeviceCapMask */
	__u8 cpu_arch;				/* NV: oorArch */
	__u8 pad0[7];
	__u64 chipset_properties;		/* NV: clPdbProperties */
	__u32 chipset;				/* NV: Chipset */
	__u8 behind_bridge;			/* NV: bGpuBehindBridge */
	__u8 flr_supported;			/* NV: bFlrSupported */
	__u8 bar0_is_64bit;			/* NV: b64bBar0Supported */
	__u8 mnoc_available;			/* NV: bMnocAvailable */
	__u32 chipset_l1ss_enable;		/* NV: chipsetL1ssEnable */
	__u8 upstream_l0s_unsupported;		/* NV: bUpstreamL0sUnsupported */
	__u8 upstream_l1_unsupported;		/* NV: bUpstreamL1Unsupported */
	__u8 upstream_l1_por_supported;		/* NV: bUpstreamL1PorSupported */
	__u8 upstream_l1_por_mobile_only;	/* NV: bUpstreamL1PorMobileOnly */
	__u8 has_mux;				/* NV: bSystemHasMux */
	__u8 upstream_address_valid;		/* NV: upstreamAddressValid */
	struct gsp_pci_ids host_bridge_ids;	/* NV: FHBBusInfo */
	struct gsp_pci_ids chipset_ids;		/* NV: chipsetIDInfo */
	__u8 pad1[2];
	__u8 acpi_methods[676];			/* NV: acpiMethodData */
	__u32 hypervisor;			/* NV: hypervisorType */
	__u8 is_passthrough;			/* NV: bIsPassthru */
	__u8 pad2[7];
	__u64 timer_offset_ns;			/* NV: sysTimerOffsetNs */
	struct gsp_vf_info vf_info;		/* NV: gspVFInfo */
	__u8 is_primary;			/* NV: bIsPrimary */
	__u8 is_grid_build;			/* NV: isGridBuild */
	__u8 pad3[2];
	__u32 pcie_link_caps;			/* NV: pcieConfigReg/GSP_PCIE_CONFIG_REG.linkCap */
	__u32 grid_csp;				/* NV: gridBuildCsp */
	__u8 preserve_vram;			/* NV: bPreserveVideoMemoryAllocations */
	__u8 tdr_event_supported;		/* NV: bTdrEventSupported */
	__u8 stretch_vblank_capable;		/* NV: bFeatureStretchVblankCapable */
	__u8 dynamic_page_arrays;		/* NV: bEnableDynamicGranularityPageArrays */
	__u8 clock_boost_supported;		/* NV: bClockBoostSupported */
	__u8 display_interrupts_to_cpu;		/* NV: bRouteDispIntrsToCPU */
	__u8 pad4[6];
	__u64 host_page_size;			/* NV: hostPageSize */
};

/* The UUID is the first 16 bytes of @data. */
struct gsp_gid {				/* NV: NV2080_CTRL_GPU_GET_GID_INFO_PARAMS */
	__u32 index;				/* NV: index */
	__u32 flags;				/* NV: flags */
	__u32 length;				/* NV: length */
	__u8 data[256];				/* NV: data */
};

/* @limit is the address of the region's last byte. */
struct gsp_vram_region {			/* NV: NV2080_CTRL_CMD_FB_GET_FB_REGION_FB_REGION_INFO */
	__u64 base;				/* NV: base */
	__u64 limit;				/* NV: limit */
	__u64 reserved;				/* NV: reserved */
	__u32 performance;			/* NV: performance */
	__u8 supports_compression;		/* NV: supportCompressed */
	__u8 supports_iso;			/* NV: supportISO */
	__u8 is_protected;			/* NV: bProtected */
	__u8 opaque0[17];
};

struct gsp_vram_regions {			/* NV: NV2080_CTRL_CMD_FB_GET_FB_REGION_INFO_PARAMS */
	__u32 count;				/* NV: numFBRegions */
	__u8 pad0[4];
	struct gsp_vram_region regions[16];	/* NV: fbRegion */
};

struct gsp_static_info {			/* NV: GspStaticConfigInfo */
	__u8 opaque0[24];
	struct gsp_gid gid;			/* NV: gidInfo */
	__u8 opaque1[52];
	struct gsp_vram_regions vram_regions;	/* NV: fbRegionInfoParams */
	__u32 total_vfs;			/* NV: sriovCaps/NV0080_CTRL_GPU_GET_SRIOV_CAPS_PARAMS.totalVFs */
	__u8 opaque2[100];
	__u64 vram_size;			/* NV: fb_length */
	__u8 opaque3[28];
	__u8 name[64];				/* NV: gpuNameString */
	__u8 short_name[64];			/* NV: gpuShortNameString */
	__u8 opaque4[129];
	__u8 is_quadro;				/* NV: bIsQuadroGeneric */
	__u8 is_quadro_ad;			/* NV: bIsQuadroAd */
	__u8 opaque8[1];
	__u8 is_grid;				/* NV: bIsVgx */
	__u8 opaque9[2];
	__u8 is_tesla;				/* NV: bIsTesla */
	__u8 opaque7[5];
	__u8 supports_mig;			/* NV: bIsMigSupported */
	__u8 opaque5[34];
	__u8 retires_pages;			/* NV: bPageRetirementSupported */
	__u8 opaque10[35];
	__u32 internal_client;			/* NV: hInternalClient */
	__u32 internal_device;			/* NV: hInternalDevice */
	__u32 internal_subdevice;		/* NV: hInternalSubdevice */
	__u8 opaque6[28];
	__u64 non_wpr_heap_offset;		/* NV: fwWprLayoutOffset/FW_WPR_LAYOUT_OFFSET.nonWprHeapOffset */
	__u64 frts_offset;			/* NV: fwWprLayoutOffset/FW_WPR_LAYOUT_OFFSET.frtsOffset */
};

#endif /* NVGSP_R570_144_INFO_H */
