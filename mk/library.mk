# SPDX-License-Identifier: GPL-2.0
# libblobstore, shared and static. Its version script lists what either exports.

SONAME := libblobstore.so.1
LIB_SYMBOLS := userspace-tools/lib/libblobstore.map

.PHONY: library
## library: build libblobstore into build/lib
library: build/lib/libblobstore.so build/lib/libblobstore.a

build/lib/$(SONAME): $(call plain-objs,$(LIB_SRCS)) $(LIB_SYMBOLS) build/user/sources
	$(call link,-shared -Xlinker -soname=$(SONAME) -Xlinker --version-script=$(LIB_SYMBOLS) \
		-Xlinker --no-undefined)

build/lib/libblobstore.so: build/lib/$(SONAME)
	$(Q)ln -sf $(SONAME) $@

# One object, so that the private names can be hidden from a program that links it in.
build/lib/libblobstore.a: $(call plain-objs,$(LIB_SRCS)) $(LIB_SYMBOLS) build/user/sources
	$(call say,AR,$@)
	@mkdir -p $(@D)
	$(Q)$(CC) -r -nostdlib -o $(@:.a=.o) $(filter %.o,$^)
	$(Q)$(or $(OBJCOPY),objcopy) $(@:.a=.o) \
		$$(sed -n 's/^\t\(blobstore_.*\);$$/--keep-global-symbol=\1/p' $(LIB_SYMBOLS))
	$(Q)rm -f $@ && $(AR) rcs $@ $(@:.a=.o)
