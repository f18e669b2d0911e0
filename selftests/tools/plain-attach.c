// SPDX-License-Identifier: GPL-2.0
/*
 * plain-attach DEVICE
 *
 * Asks the module to attach a store, with none of the checks that blobctl makes first.
 */
#include <err.h>
#include <string.h>

#include "client/client.h"

int main(int argc, char **argv)
{
	struct bsc c = {};
	int error;

	if (argc != 2)
		errx(2, "usage: plain-attach DEVICE");
	bsc_begin(&c, BLOBSTORE_CMD_STORE_ATTACH);
	bsc_put_str(&c, BLOBSTORE_A_PATH, argv[1]);
	error = bsc_send(&c, NULL);
	if (error)
		errx(1, "%s", c.error[0] ? c.error : strerror(-error));
	bsc_close(&c);
	return 0;
}
