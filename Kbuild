# SPDX-License-Identifier: GPL-2.0

obj-m := blobstore.o
blobstore-y := $(patsubst %.c,%.o,$(sort $(shell cd $(src) && find kmod -name '*.c')))

# Each line of kmod/probes is "MACRO HEADER REGEX": MACRO is defined if a line
# of that kernel header matches the extended regex. Distributions keep common
# headers under srctree and generated ones under objtree.
probe-dirs := $(foreach tree,$(srctree) $(objtree),$(tree) $(tree)/include \
	$(tree)/arch/$(SRCARCH)/include $(tree)/arch/$(SRCARCH)/include/generated)
probe-flags := $(shell grep -s '^[A-Za-z_]' $(src)/kmod/probes | \
	while read -r macro header regex; do \
		grep -qsE -e "$$regex" $(addsuffix /$$header,$(probe-dirs)) && echo "-D$$macro"; \
	done)

# WERROR comes from our Makefile. Under DKMS a newer compiler's warning must not stop a boot.
ccflags-y := -I$(src)/kmod -I$(src)/uapi -g $(WERROR) $(probe-flags) \
	-DBLOBSTORE_VERSION='"$(shell cat $(src)/VERSION)"'
