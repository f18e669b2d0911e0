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

/* So that the command in a message can be pasted. NULL if there is no memory. */
static char *shell_word(const char *text)
{
	const char *plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_./+:-";
	char *word, *at;

	if (!text[strspn(text, plain)])
		return strdup(text);
	word = malloc(5 * strlen(text) + 3);
	if (!word)
		return NULL;
	for (at = stpcpy(word, "'"); *text; text++)
		at = *text == '\'' ? stpcpy(at, "'\"'\"'") : mempcpy(at, text, 1);
	stpcpy(at, "'");
	return word;
}

/* Each message ends with a command, so that a program can add a pipe to it. */
static int refuse(struct blobstore *bs, const struct input *input, const struct bsf_container *kind)
{
	char *file = shell_word(input->seekable ? input->name : "FILE");
	int status;

	if (!file)
		return bsl_no_memory(bs, input->name);
	if (kind->unpack)
		status = bsl_fail(bs, EMEDIUMTYPE, BLOBSTORE_CAUSE_IS_COMPRESSED,
				  "%s: compressed with %s, not raw; run: %s %s", input->name,
				  kind->name, kind->unpack, file);
	else
		status = bsl_fail(bs, EMEDIUMTYPE, BLOBSTORE_CAUSE_IS_OTHER_IMAGE,
				  "%s: a %s image, not raw; convert it: qemu-img convert -f %s -O raw %s disk.raw",
				  input->name, kind->name, kind->qemu_format, file);
	free(file);
	return status;
}

/* Scripts rely on a raw import to accept these, as the first release does. */
static bool is_tolerated(const struct bsf_container *kind)
{
	return !strcmp(kind->name, "tar") || !strcmp(kind->name, "7z") ||
	       !strcmp(kind->name, "Parallels");
}

int check_raw(struct blobstore *bs, const struct input *input, const void *head, size_t length)
{
	const struct bsf_container *kind = bsf_container_by_head(head, length);

	if (kind && !is_tolerated(kind))
		return refuse(bs, input, kind);
	if (kind)
		bsl_note(bs, BLOBSTORE_CAUSE_IS_OTHER_IMAGE,
			 "%s: looks like a %s file; importing its bytes as they are", input->name,
			 kind->name);
	if (is_archive(head, length))
		return bsl_fail(bs, EMEDIUMTYPE, BLOBSTORE_CAUSE_IS_ARCHIVE,
				"%s: an archive, not a raw image", input->name);
	return BLOBSTORE_OK;
}
