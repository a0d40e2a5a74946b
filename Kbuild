# SPDX-License-Identifier: GPL-2.0

# Out of tree there is no Kconfig to ask.
ifdef KBUILD_EXTMOD
CONFIG_NVGSP := m
endif

obj-$(CONFIG_NVGSP) += nvgsp.o
nvgsp-y := src/nvgsp.o $(patsubst $(src)/%.c,%.o,$(sort $(wildcard $(src)/src/sys/*.c)))

ccflags-y += -I$(src)/bindings

# The headers describe firmware and uAPI, so they need no more than the
# kernel's own uAPI headers.
quiet_cmd_nvgsp_bindgen = BINDGEN $@
      cmd_nvgsp_bindgen = BINDGEN=$(BINDGEN) $(CONFIG_SHELL) $(src)/scripts/bindgen $@ \
	-nostdlibinc -D__EXPORTED_HEADERS__ $(filter %/uapi,$(LINUXINCLUDE))

$(obj)/bindings.rs: $(src)/bindings/bindgen-flags $(src)/scripts/bindgen \
		    $(wildcard $(addprefix $(src)/bindings/,*.h */*.h */*/*.h)) FORCE
	$(call if_changed,nvgsp_bindgen)

targets += bindings.rs

$(obj)/src/nvgsp.o: export NVGSP_BINDINGS := $(abspath $(obj)/bindings.rs)
$(obj)/src/nvgsp.o: $(obj)/bindings.rs
