/* SPDX-License-Identifier: GPL-2.0 */
/* FORMAT, which goes with the PATH of an external parent in every command that has one. */
#ifndef BS_CONTROL_PARENT_FORMAT_H
#define BS_CONTROL_PARENT_FORMAT_H

#include "netlink/request.h"

#define BS_FORMAT	NLA_POLICY_MAX(NLA_U32, BLOBSTORE_PARENT_ARCHIVE)

/* @attr may be NULL. */
static inline enum bs_parent_format bs_attr_format(const struct nlattr *attr)
{
	if (!attr)
		return BS_PARENT_UNNAMED;
	return nla_get_u32(attr) == BLOBSTORE_PARENT_RAW ? BS_PARENT_RAW : BS_PARENT_ARCHIVE;
}

#endif
