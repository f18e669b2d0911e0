// SPDX-License-Identifier: GPL-2.0
/* Recognising the files that are mistaken for raw images. */
#include "transfer/transfer.h"

struct signature {
	const char *what;
	const char *qemu_format;
	const char *unpack;	/* a command that writes the content to standard output */
	size_t offset, length;
	const char *magic;
};

#define IMAGE(what, format, offset, magic) { what, format, NULL, offset, sizeof(magic) - 1, magic }
#define PACKED(what, unpack, offset, magic) { what, NULL, unpack, offset, sizeof(magic) - 1, magic }

static const struct signature signatures[] = {
	IMAGE("qcow", "qcow", 0, "QFI\xfb\0\0\0\1"),
	IMAGE("qcow2", "qcow2", 0, "QFI\xfb"),
	IMAGE("QED", "qed", 0, "QED\0"),
	IMAGE("VMDK", "vmdk", 0, "KDMV"),
	IMAGE("VMDK", "vmdk", 0, "COWD"),
	IMAGE("VMDK", "vmdk", 0, "# Disk DescriptorFile"),
	IMAGE("VDI", "vdi", 64, "\x7f\x10\xda\xbe"),
	IMAGE("VHD", "vpc", 0, "conectix"),
	IMAGE("VHDX", "vhdx", 0, "vhdxfile"),
	PACKED("gzip", "gzip -dc", 0, "\x1f\x8b\x08"),
	PACKED("xz", "xz -dc", 0, "\3757zXZ\0"),
	PACKED("zstd", "zstd -dc", 0, "\x28\xb5\x2f\xfd"),
	PACKED("zstd", "zstd -dc", 0, "\x50\x2a\x4d\x18"),
	PACKED("bzip2", "bzip2 -dc", 4, "1AY&SY"),
	PACKED("lz4", "lz4 -dc", 0, "\x04\x22\x4d\x18"),
	PACKED("zip", "unzip -p", 0, "PK\3\4"),
};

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

static int refuse(const struct input *input, const char *blob, const struct signature *kind)
{
	char *file = shell_word(input->seekable ? input->name : "FILE");

	if (kind->unpack)
		fail(STATUS_FAILURE,
		     "%s: compressed with %s, not raw; run: %s %s | blobctl import --raw - %s",
		     input->name, kind->what, kind->unpack, file, blob);
	else
		fail(STATUS_FAILURE,
		     "%s: a %s image, not raw; convert it: qemu-img convert -f %s -O raw %s disk.raw",
		     input->name, kind->what, kind->qemu_format, file);
	free(file);
	return STATUS_FAILURE;
}

int check_raw(const struct input *input, const char *blob, const void *head, size_t length)
{
	for (size_t i = 0; i < ARRAY_SIZE(signatures); i++) {
		const struct signature *kind = &signatures[i];

		if (kind->offset + kind->length <= length &&
		    !memcmp(head + kind->offset, kind->magic, kind->length))
			return refuse(input, blob, kind);
	}
	if (is_archive(head, length))
		return fail(STATUS_FAILURE, "%s: an archive, not a raw image; leave out --raw",
			    input->name);
	return STATUS_OK;
}
