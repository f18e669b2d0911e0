# SPDX-License-Identifier: GPL-2.0
# User space: blobctl, the guest's test tools and the unit tests.

CFLAGS ?= -O2 -g
USER_CPPFLAGS := -D_GNU_SOURCE -Ikmod -Iuapi -Iuserspace-tools -Iuserspace-tools/lib \
	-DBLOBSTORE_VERSION='"$(VERSION)"'
USER_CFLAGS := -pthread -Wall -Wextra $(WERROR) -Wno-unused-parameter -Wno-sign-compare
USER_LIBS := -lmnl -lsmartcols -ljson-c -lblkid -luuid -lxxhash -lm
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer

# LIB_SRCS is all of blobctl but its main(), with the format code of the module.
USER_SRCS := $(call find,userspace-tools kmod/format,*.c)
MAIN_SRC := $(filter userspace-tools/%,$(filter %/main.c,$(USER_SRCS)))
LIB_SRCS := $(filter-out $(MAIN_SRC),$(USER_SRCS))
LIB := build/user/libblobstore.a

# A tool is selftests/tools/NAME.c or selftests/tools/NAME/*.c.
tool-srcs = $(wildcard selftests/tools/$(1).c selftests/tools/$(1)/*.c)
TOOL_NAMES := $(basename $(notdir $(wildcard selftests/tools/*.c))) \
	$(notdir $(patsubst %/,%,$(sort $(dir $(wildcard selftests/tools/*/*.c)))))
TOOLS := $(TOOL_NAMES:%=build/bin/%)

# Each test_*.c is a program; other C files beside them are linked into all.
UNIT_SRCS := $(wildcard selftests/unit/test_*.c)
UNIT_HELPERS := $(filter-out $(UNIT_SRCS),$(wildcard selftests/unit/*.c))
UNITS := $(UNIT_SRCS:selftests/unit/%.c=build/unit/%)

plain-objs = $(patsubst %.c,build/user/%.o,$(1))
sanitized-objs = $(patsubst %.c,build/sanitized/%.o,$(1))

# $(call compile,FLAGS) and $(call link,FLAGS) are recipes.
define compile
	$(call say,CC,$@)
	@mkdir -p $(@D)
	$(Q)$(CC) $(USER_CPPFLAGS) $(CPPFLAGS) $(USER_CFLAGS) $(CFLAGS) $(1) -MMD -MP -c -o $@ $<
endef

define link
	$(call say,LD,$@)
	@mkdir -p $(@D)
	$(Q)$(CC) -pthread $(CFLAGS) $(LDFLAGS) -o $@ $(filter %.o %.a,$^) \
		-Wl,--as-needed $(USER_LIBS) $(1)
endef

build/user/%.o: %.c mk/programs.mk VERSION | packages-build
	$(call compile)

build/sanitized/%.o: %.c mk/programs.mk VERSION | packages-build
	$(call compile,$(SANITIZE) -O1)

# Changes when a source file comes or goes, so that programs are linked again.
build/user/sources: FORCE
	@mkdir -p $(@D)
	@echo $(USER_SRCS) | cmp -s - $@ || echo $(USER_SRCS) >$@

$(LIB): $(call plain-objs,$(LIB_SRCS)) build/user/sources
	$(call say,AR,$@)
	$(Q)rm -f $@ && $(AR) rcs $@ $(filter %.o,$^)

build/bin/blobctl: $(call plain-objs,$(USER_SRCS)) build/user/sources
	$(call link)

blobctl: build/bin/blobctl
	$(Q)cp --remove-destination $< $@

$(TOOLS): build/bin/%: $$(call plain-objs,$$(call tool-srcs,$$*)) $(LIB)
	$(call link,-laio)

$(UNITS): build/unit/%: build/sanitized/selftests/unit/%.o build/user/sources \
		$(call sanitized-objs,$(UNIT_HELPERS) $(LIB_SRCS))
	$(call link,$(SANITIZE) -lcmocka)

.PHONY: programs units
programs: build/bin/blobctl $(TOOLS)
units: $(UNITS)

-include $(call find,build/user build/sanitized,*.d)
