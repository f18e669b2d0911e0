/* SPDX-License-Identifier: GPL-2.0 */
/* The control layer: the generic netlink family of uapi/blobstore.h. */
#ifndef BS_CONTROL_H
#define BS_CONTROL_H

int bs_control_init(void);
void bs_control_exit(void);

#endif
