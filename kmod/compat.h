/* SPDX-License-Identifier: GPL-2.0 */
/*
 * All that differs between kernels: renames here, and larger subjects in compat/.
 * The BS_HAVE_ macros come from kmod/probes. Version numbers are only a guide,
 * since distributions backport.
 */
#ifndef BS_COMPAT_H
#define BS_COMPAT_H

#include <linux/bvec.h>
#include <linux/workqueue.h>
#if __has_include("linux/hex.h")
#include <linux/hex.h>
#endif

/* Fails the build if the kernel declares @name, which a probe has then missed. */
#define BS_ABSENT(name) extern char name

#include "compat/bdev.h"
#include "compat/queue.h"

#ifdef BS_HAVE_GENL_INFO_DUMP
#define bs_dump_attrs(cb) (genl_info_dump(cb)->attrs)
#else
BS_ABSENT(genl_info_dump);
#define bs_dump_attrs(cb) (genl_dumpit_info(cb)->attrs)
#endif

/* The old queue still exists beside the new one, and warns when it is used. */
#ifdef BS_HAVE_DFL_WQ
#define system_unbound_wq system_dfl_wq
#else
BS_ABSENT(system_dfl_wq);
#endif

#ifdef BS_HAVE_BVEC_OFFSET
#define bi_bvec_done bi_offset
#endif
static_assert(sizeof_field(struct bvec_iter, bi_bvec_done));

#endif
