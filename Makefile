# SPDX-License-Identifier: GPL-2.0
#
# The project's commands; "make help" lists them. Kbuild builds the driver.

MAKEFLAGS += --no-builtin-rules --no-print-directory
.DEFAULT_GOAL := help
.DELETE_ON_ERROR:
.PHONY: FORCE
FORCE:

CARGO ?= cargo
CORPUS ?= ../shared
PREFIX ?= /usr/local
export CORPUS := $(abspath $(CORPUS))

# Where Cargo leaves programs: see .cargo/config.toml.
CARGO_OUT := build/cargo/x86_64-unknown-linux-gnu/release
unexport CARGO_TARGET_DIR RUSTFLAGS
cargo = @scripts/cargo $(1) --release
# With the whole workspace's features, each dependency is compiled once for all programs.
programs = $(call cargo,build) --workspace $(addprefix --bin ,$(1))

IN_ROOT := scripts/in-root
BINDINGS := scripts/bindgen $(shell find bindings -type f)
DRIVER := Cargo.toml Kbuild Kconfig $(BINDINGS) $(shell find src 2>/dev/null)

# Each holds the path of a cache entry, and changes only when that does.
# The script of the same name makes the entry.
record = @mkdir -p $(@D) && path=$$($(1)) && \
	{ [ "$$path" = "$$(cat $@ 2>/dev/null)" ] || echo "$$path" >$@; }
.PRECIOUS: build/%.path
build/%.path: scripts/% FORCE
	$(call record,$<)

STOCK_KERNEL = "$$(cat build/stock-kernel.path)"
DEBUG_KERNEL = "$$(cat build/debug-kernel.path)/out"

# Debian's name for the kernel that ARCH= and PAGES= ask for. With KDIR=, ARCH= is Kbuild's.
given = $(if $(filter command line,$(origin $(1))),$($(1)))
flavour.x86.4k := amd64
flavour.x86_64.4k := amd64
flavour.arm64.4k := arm64
flavour.arm64.16k := arm64-16k
ifndef KDIR
FLAVOUR := $(flavour.$(or $(call given,ARCH),x86_64).$(or $(call given,PAGES),4k))
$(if $(FLAVOUR),,$(error ARCH= is x86_64 or arm64, and PAGES= is 4k or, on arm64, 16k))
endif
export NVGSP_FLAVOUR := $(FLAVOUR)
ARM64 := $(filter arm64%,$(FLAVOUR))
OUT := build$(if $(ARM64),/arm64)
X86_GOALS := $(filter-out run shell module gspctl nvml deb,$(MAKECMDGOALS))
$(if $(and $(ARM64),$(X86_GOALS)),$(error ARCH=arm64 does not go with $(X86_GOALS)))

##@ Trying it, in QEMU with an emulated GPU or one of yours

# These reach the runner through the environment, exactly as they were typed.
define verbatim
ifeq ($$(origin $(1)),command line)
export NVGSP_$(1) := $$(value $(1))
unexport $(1)
endif
endef
SETTINGS := CHIP VBIOS VRAM FAULT GPUS CMD PEER KERNEL FILTER DEVICE TRACE MODULE LINUX PARAMS \
	FILES WIPE
$(foreach name,$(SETTINGS),$(eval $(call verbatim,$(name))))
MAKEOVERRIDES :=

.PHONY: run shell trial kit check-kit quick test
run: ## Boot, load nvgsp, print "gspctl info" or run CMD='shell line'
shell: ## The same, but stay in the guest's shell, where "fault NAME" injects one
##  Both take CHIP=ga102[,...] VBIOS=file VRAM=MiB GPUS=n FAULT=name|list
##  KERNEL=stock|debug PEER=nouveau|nova-core|none PARAMS='name=value' FILES=path[,...]
##  MODULE=your.ko LINUX=your/build/dir TRACE=file ARCH=arm64 PAGES=16k, and
##  DEVICE=0000:01:00.0 for a GPU of this machine in place of the model
trial: ## Try nvgsp step by step on DEVICE=, or on the model, and write a report
##  WIPE=yes ends it with a wipe, which writes to VRAM
run shell trial:
	$(call programs,vm vm-agent)
	@$(CARGO_OUT)/vm $@

kit: ## Pack the trial for other hosts in build/nvgsp-kit.tar.gz
check-kit: ## Run that kit in a guest, on the model passed through by vfio-pci
kit check-kit:
	$(call programs,vm vm-kit vm-agent nvgsp-trial)
	@$(CARGO_OUT)/vm-kit $@

quick: ## Run the unit tests and boot one GPU, without the debug kernel
	@$(MAKE) test FILTER=host::,boot::chip::ga102

test: ## Run every test, or those with FILTER=text in their names
	@[ -n "$$NVGSP_FILTER" ] || $(MAKE) --jobs=3 test-parts
	$(call programs,vm-test vm-agent)
	@$(CARGO_OUT)/vm-test

# The runner would build these one after the other, and most use a single core.
.PHONY: test-parts host-tests
test-parts: build/arm64-16k/nvgsp.ko host-tests build/nvgsp-debug.ko build/stock/nvgsp.ko \
	build/stock-modules.path build/nova-core.path build/monitors.path arm64-programs nvml

host-tests: build/bindings.rs
	$(call programs,vm-test vm-agent gspctl fwtest)
	$(call cargo,test) --workspace --no-run --quiet

# The runner asks for these, and for the modules, as it needs them.
GUEST_C := $(wildcard tests/guest/c/*.c Documentation/examples/*.c)
vpath %.c $(sort $(dir $(GUEST_C)))

.PHONY: guest-programs
guest-programs: $(patsubst %.c,build/guest/%,$(notdir $(GUEST_C)))
	$(call programs,fwtest)

build/guest/%: %.c build/include/fwctl/fwctl.h $(wildcard bindings/uapi/*/*.h tests/guest/c/*.h)
	@echo "  CC      $@"
	@mkdir -p $(@D)
	@$(IN_ROOT) gcc -static -O2 -Wall -Wextra -Werror -pthread -Ibuild/include -Ibindings/uapi -o $@ $<

# Debian 13's C library predates fwctl.
build/include/fwctl/fwctl.h: build/toolchain.path
	@install -D -m 644 "$$(cat $<)"/usr/src/linux-headers-*-common/include/uapi/fwctl/fwctl.h $@

build/canary/canary.ko: build/debug-kernel.path $(wildcard tests/vm/canary/*)
	@mkdir -p $(@D)
	@$(IN_ROOT) make -s -C $(DEBUG_KERNEL) LLVM=1 M=$(CURDIR)/tests/vm/canary MO=$(CURDIR)/$(@D) modules
	@touch $@

##@ Building

.PHONY: module module-debug gspctl install clean rust-analyzer
module: build/$(ARM64:%=%/)nvgsp.ko ## Build build/nvgsp.ko for Debian's stock kernel, or for KDIR=
module-debug: build/nvgsp-debug.ko ## Build it inside the debug kernel's tree, with KUnit suites
gspctl: $(OUT)/gspctl ## Build the static build/gspctl
##  With ARCH=arm64 [PAGES=16k], module, gspctl and nvml build in build/arm64[-16k]

ifdef KDIR
build/nvgsp.ko: FORCE
	@scripts/kbuild "$(KDIR)" build/kdir modules
	@cp build/kdir/nvgsp.ko $@
else
build/nvgsp.ko: build/stock/nvgsp.ko FORCE
	@cmp -s $< $@ || cp $< $@
endif

build/stock/nvgsp.ko: build/stock-kernel.path $(DRIVER)
	@$(IN_ROOT) scripts/kbuild $(STOCK_KERNEL) $(@D) modules
	@touch $@

build/nvgsp-debug.ko: build/debug-kernel.path $(DRIVER)
	@scripts/debug-module $(@D)

build/bindings.rs: build/toolchain.path $(BINDINGS)
	@$(IN_ROOT) scripts/bindgen $@

build/gspctl: FORCE
	$(call programs,gspctl)
	@cmp -s $(CARGO_OUT)/gspctl $@ || install $(CARGO_OUT)/gspctl $@

install: ## Install what "make module gspctl KDIR=" built; takes KDIR= DESTDIR= PREFIX=
	@DESTDIR="$(DESTDIR)" PREFIX="$(PREFIX)" scripts/install "$(KDIR)"

rust-analyzer: build/bindings.rs ## Write rust-project.json, for editing the driver
	@scripts/rust-project >build/rust-project.json
	@mv build/rust-project.json .

clean: ## Remove build/; the cache of kernels and tools stays
	rm -rf build rust-project.json

##@ Checking

.PHONY: lint lint-driver lint-kunit lint-stack lint-tools lint-scripts format
lint: lint-kunit lint-scripts lint-tools lint-driver lint-stack ## Every check below

# Kbuild cannot stop after the checks; unoptimised LLVM IR is the least that it will make.
clippy = @$(IN_ROOT) scripts/kbuild $(1) build/$@ CLIPPY=1 KCFLAGS=-Werror \
	KRUSTFLAGS='-Dwarnings -Copt-level=0 -Cdebuginfo=0' \
	src/nvgsp.ll $(patsubst %.c,%.o,$(wildcard src/sys/*.c))

lint-driver: build/stock-kernel.path ## rustfmt and clippy on the driver, and the order of its layers
	@scripts/check-layers
	@$(IN_ROOT) rustfmt --check src/nvgsp.rs
	$(call clippy,$(STOCK_KERNEL))

lint-kunit: build/debug-kernel.path ## clippy on the driver with its KUnit suites
	$(call clippy,$(DEBUG_KERNEL))

lint-stack: build/stock/nvgsp.ko ## Check that every stack frame is under 2 KiB
	@$(IN_ROOT) scripts/check-stack $< 2048

lint-tools: build/bindings.rs ## rustfmt and clippy on the Cargo workspace, and the order of its imports
	$(call cargo,run) --quiet -p check-imports -- tools/*
	@scripts/cargo fmt --all --check
	$(call cargo,clippy) --workspace --all-targets -- -D warnings

lint-scripts: ## shellcheck on every shell script
	@$(IN_ROOT) sh -c 'grep -rIlZE --exclude-dir=build --exclude-dir=.git \
		"^(#!/bin/(ba)?sh|# shellcheck shell=)" . | xargs -0 shellcheck -x'

format: ## Reformat all Rust code
	@$(IN_ROOT) rustfmt src/nvgsp.rs
	@scripts/cargo fmt --all

##@ More

-include $(sort $(wildcard scripts/make/*.mk))

.PHONY: help
help: ## List these targets
	@awk -F ':.*## ' '/^##@/ { printf "%s%s:\n", gap, substr($$0, 5); gap = "\n" } \
		/^##  / { printf "%18s%s\n", "", substr($$0, 5) } \
		/^[a-z-]+:.*## / { printf "  %-15s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
