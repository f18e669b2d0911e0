# SPDX-License-Identifier: GPL-2.0
# The simulator: all of kmod/, unchanged, over the kernel of selftests/sim/kernel.
# build/sim/VARIANT/sim is built with sanitizers (check), for speed (fast), or for gcov (coverage).

SIM_KMOD ?= kmod
SIM_BUILD ?= build/sim
SIM_ENGINE := $(patsubst $(SIM_KMOD)/%,%,$(call find,$(SIM_KMOD),*.c))
SIM_SHIM := $(wildcard selftests/sim/kernel/*.h)
SIM_OWN := $(filter-out %/offline.c,$(call find,selftests/sim,*.c))
# Formatting and checking are the offline tools', with their own build of kmod/format.
SIM_OFFLINE := $(call plain-objs,selftests/sim/offline.c $(filter kmod/format/%,$(LIB_SRCS)) \
	$(foreach file,$(LIB_SRCS),$(if $(findstring /offline/,$(file)),$(file))))

# The kernel that the shim resembles, in the terms of kmod/probes.
SIM_PROBES := ALLOC_DISK_LIMITS BDEV_FILE BDEV_FREEZE BLK_MODE CRC32C GENL_INFO_DUMP KNOWN_PLUG \
	QUEUE_FEATURES TAG_SET_SRCU
SIM_CFLAGS := -std=gnu11 -g -Wall $(WERROR) -Wno-pointer-sign -Wno-unused-value -Wno-array-bounds \
	-Wno-address-of-packed-member -Wno-maybe-uninitialized -Wno-dangling-pointer \
	-fno-strict-aliasing -fno-strict-overflow -U_FORTIFY_SOURCE -Iuapi
SIM_ENGINE_FLAGS := -D__KERNEL__ $(SIM_PROBES:%=-DBS_HAVE_%) -DBLOBSTORE_VERSION='"$(VERSION)"' \
	-I$(SIM_KMOD) -I$(SIM_BUILD)/include -fvisibility=hidden -g1

sim-engine-check := -Og $(SANITIZE)
sim-own-check := -O1 $(SANITIZE)
sim-engine-fast := -O2
sim-own-fast := -O2
sim-engine-coverage := -O0 --coverage
sim-own-coverage := -O2

# An empty file for each of the kernel's headers that kmod/ names, but for those of the C library.
$(SIM_BUILD)/include: FORCE
	$(Q)grep -rhoE '<(asm|linux|net|trace)/[^>]*>' $(SIM_KMOD) | tr -d '<>' | sort -u | \
		grep -vxE 'linux/(errno|genetlink|limits|netlink|stddef|types)\.h' | \
		while read -r name; do [ -e $@/$$name ] || install -D -m 644 /dev/null $@/$$name; done

define sim-variant
$(SIM_BUILD)/$(1)/kernel.h.gch: $(SIM_SHIM) mk/sim.mk | packages-build $(SIM_BUILD)/include
	@mkdir -p $$(@D)
	$(Q)$(CC) $(SIM_CFLAGS) $(SIM_ENGINE_FLAGS) $(sim-engine-$(1)) -x c-header -o $$@ \
		selftests/sim/kernel/kernel.h

$(SIM_BUILD)/$(1)/engine/%.o: $(SIM_KMOD)/%.c $(SIM_BUILD)/$(1)/kernel.h.gch
	$$(call say,CC,$$@)
	@mkdir -p $$(@D)
	$(Q)$(CC) $(SIM_CFLAGS) $(SIM_ENGINE_FLAGS) $(sim-engine-$(1)) -Winvalid-pch \
		-include $(SIM_BUILD)/$(1)/kernel.h -MMD -MP -c -o $$@ $$<

build/sim/$(1)/own/%.o: selftests/sim/%.c mk/sim.mk | packages-build
	$$(call say,CC,$$@)
	@mkdir -p $$(@D)
	$(Q)$(CC) $(SIM_CFLAGS) $(sim-own-$(1)) -MMD -MP -c -o $$@ $$<

# None of the engine's symbols is left visible, so the driver cannot use one.
$(SIM_BUILD)/$(1)/engine.o: $(SIM_ENGINE:%.c=$(SIM_BUILD)/$(1)/engine/%.o) $(SIM_BUILD)/sources
	$(Q)$(LD) -r -o $$@ $$(filter %.o,$$^) && objcopy --localize-hidden $$@

$(SIM_BUILD)/$(1)/sim: $(SIM_BUILD)/$(1)/engine.o build/sim/offline.a \
		$(SIM_OWN:selftests/sim/%.c=build/sim/$(1)/own/%.o)
	$$(call say,LD,$$@)
	$(Q)$(CC) -pthread $(sim-engine-$(1)) -o $$@ $$(filter %.o,$$^) $$(filter %.a,$$^) \
		-Wl,--as-needed $(USER_LIBS)
endef
$(foreach variant,check fast coverage,$(eval $(call sim-variant,$(variant))))

$(SIM_BUILD)/sources: FORCE
	@mkdir -p $(@D)
	@echo $(SIM_ENGINE) | cmp -s - $@ || echo $(SIM_ENGINE) >$@

build/sim/offline.a: $(SIM_OFFLINE) build/user/sources
	@mkdir -p $(@D)
	$(Q)rm -f $@ && $(AR) rcs $@ $(filter %.o,$^)

.PHONY: check sim

sim-build-%: FORCE
	$(Q)$(MAKE) -s $(if $(findstring -j,$(MAKEFLAGS)),,-j$(JOBS)) $(SIM_BUILD)/$*/sim

## check: the simulator and the unit tests, with no guest
check: sim test-unit

## sim: the simulator alone, with sanitizers (SIM=its options)
sim: sim-build-check
	$(Q)build/sim/check/sim $(or $(SIM),--check)

-include $(call find,$(wildcard $(SIM_BUILD)/*/engine build/sim/*/own),*.d)
