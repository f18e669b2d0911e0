# SPDX-License-Identifier: GPL-2.0
# The suite under kselftest's targets. It runs on this machine, as root, against
# the loaded module. `make test` at the top runs it in guests instead.

TEST_PROGS := $(sort $(wildcard tests/[0-9]*.sh))
TEST_FILES := $(filter-out Makefile run-tests unit tools host guest demo,$(wildcard *))
INSTALL_PATH ?= $(CURDIR)/../build/kselftest_install
COLLECTION ?= blobstore

.PHONY: all run_tests install emit_tests clean

all:
	$(MAKE) -C .. programs

run_tests: all
	@./run_kselftest.sh $(TEST_PROGS)

install: all
	mkdir -p $(INSTALL_PATH)
	cp -R $(TEST_FILES) ../build/bin $(INSTALL_PATH)/

emit_tests:
	@printf '$(COLLECTION):%s\n' $(TEST_PROGS)

clean:
	rm -rf ../build/bin ../build/kselftest_install
