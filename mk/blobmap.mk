# SPDX-License-Identifier: GPL-2.0
# The blobmap fuzzer needs the reader besides what fuzz.mk links.

build/fuzz/fuzz_blobmap: build/fuzzed/userspace-tools/blobmap/reader.o
