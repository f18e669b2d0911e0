# SPDX-License-Identifier: GPL-2.0
# The module. Each kernel has its own objects, in build/KERNEL/.

RUNNING_HEADERS := $(dir $(wildcard /lib/modules/$(shell uname -r)/build/Makefile))
HEADERS := $(or $(KDIR),$(if $(K),,$(RUNNING_HEADERS)))
ifneq ($(HEADERS),)
MODULE_DIR := build/headers-$(firstword $(shell realpath -m '$(HEADERS)' | cksum))
else
MODULE_DIR := build/$(or $(firstword $(K)),6.12)
endif

.PHONY: module
module: $(MODULE_DIR:build/%=module-%)
	$(Q)cmp -s $(MODULE_DIR)/blobstore.ko blobstore.ko || \
		cp --remove-destination $(MODULE_DIR)/blobstore.ko blobstore.ko

module-headers-%: FORCE | packages-build
	+$(Q)scripts/build-module '$(HEADERS)' $(MODULE_DIR)

## module-6.1: build build/6.1/blobstore.ko; also module-6.12, module-newest and module-debug
module-%: FORCE | packages-build
	+$(Q)kernel=$$(scripts/kernel $*) && scripts/build-module "$$kernel/build" build/$*
