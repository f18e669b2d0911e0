# SPDX-License-Identifier: GPL-2.0
# Guests and tests. K names kernels; T is a regex over the names of test files.
# The last kernel runs the whole suite, and the others their part of selftests/short-suites.

KERNELS := $(or $(K),6.1 newest 6.12)
GUEST := selftests/guest/run --kernel $(lastword $(KERNELS))
RUN_TESTS := selftests/run-tests $(if $(T),--match '$(T)') $(if $(J),--jobs $(J))
DEMO_LOG := build/logs/demo-build.log

.PHONY: guest shell demo test test-unit soak test-debug

# What every guest runs, and that with the module for one kernel.
guest: packages-build packages-guest
	$(Q)$(MAKE) -s $(if $(findstring -j,$(MAKEFLAGS)),,-j$(JOBS)) programs

guest-%: guest retranslate-% module-%
	@:

retranslate-%: FORCE | packages-build
	+$(Q)kernel=$$(scripts/kernel $*) && MODULE_SOURCE=selftests/guest/retranslate \
		scripts/build-module "$$kernel/build" build/retranslate/$*

## shell: open a shell in a throwaway guest with the module loaded (K=6.1|6.12|newest|debug)
shell: packages-guest
	$(Q)$(GUEST) --shell

## demo: run the main job in a throwaway guest, power cut included
demo:
	@mkdir -p $(dir $(DEMO_LOG))
	@echo "Building, which takes a few minutes the first time; the output is in $(DEMO_LOG)"
	$(Q)$(MAKE) guest-$(lastword $(KERNELS)) >$(DEMO_LOG) 2>&1 || { tail -n 30 $(DEMO_LOG); exit 1; }
	$(Q)BLOBSTORE_KERNEL=$(lastword $(KERNELS)) selftests/demo/run

build/bin/promtool: scripts/promtool
	@mkdir -p $(@D)
	$(Q)promtool=$$(scripts/promtool) && ln -sf "$$promtool" $@ && touch $@

## test: unit tests, then the suite on 6.12 and parts on others (T=regex K=6.1|6.12|newest J=guests)
test: $(if $(T),,sim) packages-test packages-deb man build/bin/promtool $(KERNELS:%=guest-%)
	$(Q)$(RUN_TESTS) --unit $(KERNELS:%=--kernel %)

## test-unit: only the unit tests (T=regex)
test-unit: packages-test
	$(Q)$(RUN_TESTS) --unit

## soak: make test, with every test scaled up
soak:
	$(Q)BLOBSTORE_SOAK=1 $(MAKE) test

## test-debug: the suite on a kernel with KASAN, UBSAN, lockdep and kmemleak
test-debug: packages-test packages-deb man build/bin/promtool guest-debug
	$(Q)$(RUN_TESTS) --kernel debug
