// SPDX-License-Identifier: GPL-2.0
/*
 * backup STORE/BLOB SNAPSHOT [SINCE] >ARCHIVE
 *
 * Takes a snapshot, and writes it to standard output: whole, or as an increment
 * on an earlier one. Build it with:
 *
 *	cc backup.c -o backup $(pkg-config --cflags --libs libblobstore)
 */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include <libblobstore.h>

static void show_note(void *context, enum blobstore_cause cause, const char *text)
{
	fprintf(context, "backup: %s\n", text);
}

static int back_up(struct blobstore *bs, const char *blob, const char *name, const char *since)
{
	const struct blobstore_record *snapshot;
	struct blobstore_list *taken;
	int status = blobstore_snapshot(bs, &blob, &name, 1, NULL, &taken);

	if (status)
		return status;
	snapshot = blobstore_list_at(taken, 0);
	fprintf(stderr, "backup: %s holds %" PRIu64 " new bytes\n", name,
		blobstore_number(snapshot, BLOBSTORE_A_WRITTEN));
	/* A blob's device names it too. An option whose text is NULL is not given. */
	status = blobstore_export(bs, blobstore_text(snapshot, BLOBSTORE_A_PATH), STDOUT_FILENO,
				  BLOBSTORE_OPTIONS(BLOBSTORE_TEXT(BLOBSTORE_OPT_SINCE, since)));
	blobstore_list_free(taken);
	return status;
}

int main(int argc, char **argv)
{
	struct blobstore *bs;
	int status;

	if (argc != 3 && argc != 4) {
		fputs("usage: backup STORE/BLOB SNAPSHOT [SINCE] >ARCHIVE\n", stderr);
		return BLOBSTORE_INVALID;
	}
	bs = blobstore_new();
	if (!bs)
		return BLOBSTORE_FAILED;
	blobstore_on_note(bs, show_note, stderr);
	status = back_up(bs, argv[1], argv[2], argv[3]);
	if (status) {
		const struct blobstore_error *error = blobstore_last_error(bs);

		fprintf(stderr, "backup: %s\n", blobstore_error_message(error));
		if (blobstore_error_cause(error) == BLOBSTORE_CAUSE_BLOB_EXISTS)
			fputs("backup: each backup needs a name of its own\n", stderr);
	}
	blobstore_free(bs);
	return status;
}
