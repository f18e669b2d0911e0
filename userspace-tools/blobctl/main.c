// SPDX-License-Identifier: GPL-2.0
#include <locale.h>

#include "blobctl.h"

int main(int argc, char **argv)
{
	int status;

	/* For the lines of a tree. Numbers and messages are the same in every locale. */
	setlocale(LC_CTYPE, "");
	status = dispatch(argc - 1, argv + 1);
	disconnect();
	return status;
}
