/* SPDX-License-Identifier: GPL-2.0 */
/* Suspend, hibernation and shutdown. */
#ifndef BS_POWER_H
#define BS_POWER_H

#include "volume/volume.h"

/* From just before a pool gets its devices until it is taken down. The second needs no first. */
void bs_power_watch(struct bs_pool *pool);
void bs_power_unwatch(struct bs_pool *pool);
/* True if the caller is the task that hibernates the host, and the image has been taken. */
bool bs_power_saves_image(void);

int bs_power_init(void);
void bs_power_exit(void);

#endif
