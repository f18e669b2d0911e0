/* SPDX-License-Identifier: GPL-2.0 */
/* Each fuzz_*.c is a libFuzzer target, linked with the unit tests' fixtures. */
#ifndef FUZZ_H
#define FUZZ_H

#include "../unit/fixture.h"

int LLVMFuzzerTestOneInput(const u8 *data, size_t size);

#endif
