// SPDX-License-Identifier: GPL-2.0
#include "blobctl.h"

/* The process stays in the C locale, so that what it reads and prints is the same in all. */
int main(int argc, char **argv)
{
	int status = dispatch(argc - 1, argv + 1);

	close_library();
	return status;
}
