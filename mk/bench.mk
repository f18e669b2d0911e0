# SPDX-License-Identifier: GPL-2.0
# Benchmarks. docs/performance.md has the method.

.PHONY: bench bench-docs bench-zfs

## bench: measure beside the peers (R='rows or groups' PEERS=regex K=kernel FORMAT=1|2 PROFILE=1 DEVICE=/dev/X)
bench: packages-guest packages-bench programs
	$(Q)selftests/bench/run $(if $(K),--kernel $(K)) $(if $(PEERS),--peers '$(PEERS)') \
		$(if $(FORMAT),--format-version $(FORMAT)) $(if $(PROFILE),--profile) \
		$(if $(filter command line,$(origin DEVICE)),--device '$(DEVICE)') $(R:%='%')

## bench-docs: copy the last results of make bench into docs/performance.md
bench-docs:
	$(Q)selftests/bench/run --docs

## bench-zfs: build ZFS into the kernel cache, once; make bench skips it until then
bench-zfs: packages-build
	$(Q)scripts/zfs >/dev/null

build/bench/profiler.so: selftests/bench/profiler.c selftests/bench/qemu_plugin.h | packages-build
	@mkdir -p $(@D)
	$(Q)$(CC) $(USER_CFLAGS) $(CFLAGS) -shared -fPIC -o $@ $<
