# SPDX-License-Identifier: GPL-2.0

obj-m := blobstore.o
blobstore-y := $(patsubst %.c,%.o,$(sort $(shell cd $(src) && find kmod -name '*.c')))

# Distributions keep common headers under srctree and generated ones under objtree.
probe-flags := $(shell sh $(src)/kmod/probe.sh $(sort $(srctree)/include $(objtree)/include))

# WERROR comes from our Makefile. Under DKMS a newer compiler's warning must not stop a boot.
ccflags-y := -I$(src)/kmod -I$(src)/uapi -g $(WERROR) $(probe-flags) \
	-DBLOBSTORE_VERSION='"$(shell cat $(src)/VERSION)"'
