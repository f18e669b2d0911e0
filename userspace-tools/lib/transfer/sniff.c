// SPDX-License-Identifier: GPL-2.0
/* Recognising the files that are mistaken for raw images. */
#include "format/foreign.h"
#include "transfer/transfer.h"

static bool is_archive(const void *bytes, size_t length)
{
	struct bsa_memory memory;
	struct bsa_reader reader;

	bsa_open(&reader, bsa_memory_source(&memory, bytes, length));
	bsa_close(&reader);
	return reader.recognized;
}

/* So that the command in a message can be pasted. */
static char *shell_word(const char *text)
{
	const char *plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_./+:-";
	char *word, *at;

	if (!text[strspn(text, plain)])
		return must(strdup(text));
	word = must(malloc(5 * strlen(text) + 3));
	for (at = stpcpy(word, "'"); *text; text++)
		at = *text == '\'' ? stpcpy(at, "'\"'\"'") : mempcpy(at, text, 1);
	stpcpy(at, "'");
	return word;
}

static int refuse(const struct input *input, const char *blob, const struct bsf_container *kind)
{
	char *file = shell_word(input->seekable ? input->name : "FILE");

	if (kind->unpack)
		fail(STATUS_FAILURE,
		     "%s: compressed with %s, not raw; run: %s %s | blobctl import --raw - %s",
		     input->name, kind->name, kind->unpack, file, blob);
	else
		fail(STATUS_FAILURE,
		     "%s: a %s image, not raw; convert it: qemu-img convert -f %s -O raw %s disk.raw",
		     input->name, kind->name, kind->qemu_format, file);
	free(file);
	return STATUS_FAILURE;
}

/* Scripts rely on --raw to accept these, as the first release does. */
static bool is_tolerated(const struct bsf_container *kind)
{
	return !strcmp(kind->name, "tar") || !strcmp(kind->name, "7z") ||
	       !strcmp(kind->name, "Parallels");
}

int check_raw(const struct input *input, const char *blob, const void *head, size_t length)
{
	const struct bsf_container *kind = bsf_container_by_head(head, length);

	if (kind && !is_tolerated(kind))
		return refuse(input, blob, kind);
	if (kind)
		note("%s: looks like a %s file; importing its bytes as they are", input->name,
		     kind->name);
	if (is_archive(head, length))
		return fail(STATUS_FAILURE, "%s: an archive, not a raw image; leave out --raw",
			    input->name);
	return STATUS_OK;
}
