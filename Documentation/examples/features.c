// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

#include <fwctl/fwctl.h>
#include <fwctl/nvgsp.h>

/* NV2080_CTRL_CMD_GSP_GET_FEATURES and its parameters. */
#define GSP_GET_FEATURES 0x20803601

struct gsp_features {
	__u32 features;
	__u8 valid;
	__u8 is_default;
	char version[64];
};

int main(int argc, char **argv)
{
	const char *path = argc > 1 ? argv[1] : "/dev/fwctl/fwctl0";
	struct fwctl_info_nvgsp gpu;
	struct fwctl_info info = {
		.size = sizeof(info),
		.device_data_len = sizeof(gpu),
		.out_device_data = (uintptr_t)&gpu,
	};
	struct gsp_features features;
	union {
		struct fwctl_rpc_nvgsp call;
		__u8 bytes[sizeof(struct fwctl_rpc_nvgsp) + sizeof(features)];
	} buf = { .bytes = { 0 } };
	struct fwctl_rpc rpc = {
		.size = sizeof(rpc),
		.scope = FWCTL_RPC_CONFIGURATION,
		.in_len = sizeof(buf),
		.out_len = sizeof(buf),
		.in = (uintptr_t)&buf,
		.out = (uintptr_t)&buf,
	};
	int fd = open(path, O_RDWR);

	if (fd < 0 || ioctl(fd, FWCTL_INFO, &info)) {
		perror(path);
		return 1;
	}
	if (info.out_device_type != FWCTL_DEVICE_TYPE_NVGSP) {
		fprintf(stderr, "%s is not a device of nvgsp\n", path);
		return 1;
	}
	printf("%s (%s), %llu MiB, %u controls\n", gpu.name, gpu.chip,
	       (unsigned long long)gpu.vram_size >> 20, gpu.num_controls);

	buf.call.control = GSP_GET_FEATURES;
	if (ioctl(fd, FWCTL_RPC, &rpc)) {
		perror("FWCTL_RPC");
		return 1;
	}
	if (buf.call.status) {
		fprintf(stderr, "the firmware answered 0x%x\n", buf.call.status);
		return 1;
	}
	memcpy(&features, buf.call.params, sizeof(features));
	printf("firmware %.64s\n", features.version);
	return 0;
}
