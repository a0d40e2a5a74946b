# SPDX-License-Identifier: GPL-2.0
# The manual's BPF program and a loader for it, which a scenario asks for.

# Preparing the stock kernel builds libbpf for the kernel's own tools.
LIBBPF = $(STOCK_KERNEL)/tools/bpf/resolve_btfids/libbpf

build/bpf/%.bpf.o: Documentation/examples/bpf/%.bpf.c build/stock-kernel.path
	@echo "  BPF     $@"
	@mkdir -p $(@D)
	@$(IN_ROOT) clang -O2 -g -target bpf -Wall -Werror \
		-I /usr/include/x86_64-linux-gnu -I $(LIBBPF)/include -c -o $@ $<

build/bpf/attach: tests/guest/bpf/attach.c build/stock-kernel.path
	@echo "  CC      $@"
	@mkdir -p $(@D)
	@$(IN_ROOT) gcc -static -s -O2 -Wall -Wextra -Werror -I $(LIBBPF)/include -o $@ $< \
		$(LIBBPF)/libbpf.a -lelf -lz -lzstd
