# SPDX-License-Identifier: GPL-2.0
# Rules that cross-compile for arm64 test guests and packages. In the pattern rules, %
# is arm64 or arm64-16k.

ARM64_OUT := build/arm64/cargo/aarch64-unknown-linux-gnu/release

.PRECIOUS: build/%/kernel.path
build/%/kernel.path: FORCE
	$(call record,scripts/stock-kernel $*)

build/arm64/nvgsp.ko build/arm64-16k/nvgsp.ko: build/%/nvgsp.ko: build/%/kernel.path $(DRIVER)
	@scripts/for-arm64 scripts/kbuild "$$(cat $<)" $(@D) modules
	@touch $@

.PHONY: arm64-programs
arm64-programs:
	@scripts/arm64-cargo build '-C target-feature=+crt-static' -p gspctl -p guest -p vm-agent

build/arm64/gspctl: arm64-programs
	@install -C $(ARM64_OUT)/gspctl $@

build/arm64/libnvidia-ml.so.1: FORCE
	@scripts/arm64-cargo rustc '' -p nvml --crate-type cdylib -- -C link-arg=-Wl,-soname,$(@F)
	@install -C -m 644 $(ARM64_OUT)/libnvml.so $@
