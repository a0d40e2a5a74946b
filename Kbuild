# SPDX-License-Identifier: GPL-2.0

# An out-of-tree build does not run Kconfig, so always build the module.
ifdef KBUILD_EXTMOD
CONFIG_NVGSP := m
endif

obj-$(CONFIG_NVGSP) += nvgsp.o
nvgsp-y := src/nvgsp.o $(patsubst $(src)/%.c,%.o,$(sort $(wildcard $(src)/src/sys/*.c)))

# The module has the version of the tools, which is set in Cargo.toml.
nvgsp-version := $(shell sed -n 's/^version = //p' $(src)/Cargo.toml)

ccflags-y += -I$(src)/bindings -DNVGSP_VERSION='$(nvgsp-version)'

# The headers that bindgen reads include only the kernel's uAPI headers.
nvgsp-clang-flags = -nostdlibinc -D__EXPORTED_HEADERS__ $(filter %/uapi,$(LINUXINCLUDE))

quiet_cmd_nvgsp_bindgen = BINDGEN $@
      cmd_nvgsp_bindgen = BINDGEN=$(BINDGEN) DERIVE=pin_init::Zeroable \
	$(CONFIG_SHELL) $(src)/scripts/bindgen $@ $(nvgsp-clang-flags)

$(obj)/bindings.rs: $(src)/bindings/bindgen-flags $(src)/scripts/bindgen \
		    $(wildcard $(addprefix $(src)/bindings/,*.h */*.h */*/*.h)) FORCE
	$(call if_changed,nvgsp_bindgen)

# These headers declare the functions in src/sys/*.c. Their bindings reuse the
# kernel crate's types, so bindgen generates only the nvgsp_* items.
sys-headers := $(sort $(wildcard $(src)/src/sys/*.h))

quiet_cmd_nvgsp_helpers = BINDGEN $@
      cmd_nvgsp_helpers = $(BINDGEN) $< -o $@ --rust-target=1.85 --use-core --ctypes-prefix=ffi \
	--no-doc-comments --no-layout-tests --no-recursive-allowlist --allowlist-item='nvgsp_.*' \
	-- $(nvgsp-clang-flags) -ffreestanding $(addprefix -include ,stdbool.h stddef.h $(sys-headers))

$(obj)/helpers.rs: $(sys-headers) FORCE
	$(call if_changed,nvgsp_helpers)

targets += bindings.rs helpers.rs

nvgsp-crate := $(obj)/src/nvgsp.o $(obj)/src/nvgsp.ll
$(nvgsp-crate): export NVGSP_BINDINGS := $(abspath $(obj)/bindings.rs)
$(nvgsp-crate): export NVGSP_HELPERS := $(abspath $(obj)/helpers.rs)
$(nvgsp-crate): $(obj)/bindings.rs $(obj)/helpers.rs
