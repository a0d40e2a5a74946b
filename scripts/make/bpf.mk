# SPDX-License-Identifier: GPL-2.0
# Builds the manual's example BPF program, and a loader for it, for the bpf scenario.

# libbpf is there because scripts/stock-kernel builds it for the kernel's own tools.
LIBBPF = $(STOCK_KERNEL)/tools/bpf/resolve_btfids/libbpf

build/bpf/%.bpf.o: Documentation/examples/bpf/%.bpf.c build/stock-kernel.path
	@echo "  BPF     $@"
	@mkdir -p $(@D)
	@$(IN_ROOT) clang -O2 -g -target bpf -Wall -Werror \
		-I /usr/include/x86_64-linux-gnu -I $(LIBBPF)/include -c -o $@ $<

build/bpf/attach: tests/guest/bpf/attach.c build/stock-kernel.path
	@echo "  CC      $@"
	@mkdir -p $(@D)
	@$(IN_ROOT) gcc -s -O2 -Wall -Wextra -Werror -I $(LIBBPF)/include -o $@ $< \
		$(LIBBPF)/libbpf.a -lelf -lz

# The loader cannot be linked statically, because Debian's libelf.a lacks some of its
# own symbols. So the archive includes the shared libraries.
build/bpf.tar: build/bpf/attach build/bpf/deny.bpf.o
	@$(IN_ROOT) tar -chf $@ -C build/bpf $(^F) \
		-C /usr/lib/x86_64-linux-gnu libelf.so.1 libz.so.1 libzstd.so.1
