// SPDX-License-Identifier: GPL-2.0
/* Turning values and untrusted bytes into plain text. */
#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <uuid/uuid.h>

#include "blobctl.h"

/* As lsblk writes it: 512B, 4K, 1.5G. */
struct short_text human_size(uint64_t bytes)
{
	static const char units[] = "BKMGTPE";
	struct short_text out;
	unsigned int tenths;
	int unit;

	for (unit = 0;; unit++) {
		__uint128_t one = (__uint128_t)1 << (10 * unit);
		__uint128_t rounded = ((__uint128_t)bytes * 10 + one / 2) / one;

		tenths = rounded;
		if (rounded < 10240)
			break;
	}
	if (tenths % 10)
		sprintf(out.text, "%u.%u%c", tenths / 10, tenths % 10, units[unit]);
	else
		sprintf(out.text, "%u%c", tenths / 10, units[unit]);
	return out;
}

struct short_text uuid_text(const unsigned char *uuid)
{
	struct short_text out;

	uuid_unparse_lower(uuid, out.text);
	return out;
}

struct short_text id_text(uint64_t id)
{
	struct short_text out;

	sprintf(out.text, "0x%" PRIx64, id);
	return out;
}

bool starts_with(const char *text, const char *prefix)
{
	return !strncmp(text, prefix, strlen(prefix));
}

size_t utf8_decode(const char *bytes, size_t length, uint32_t *code)
{
	static const uint32_t least[] = { 0, 0, 0x80, 0x800, 0x10000 };
	unsigned char lead = bytes[0];
	size_t size = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;

	*code = lead;
	if (lead < 0x80)
		return 1;
	if (lead < 0xc0 || lead > 0xf4 || size > length)
		return 0;
	*code &= 0x7f >> size;
	for (size_t i = 1; i < size; i++) {
		if ((bytes[i] & 0xc0) != 0x80)
			return 0;
		*code = *code << 6 | (bytes[i] & 0x3f);
	}
	if (*code < least[size] || *code > 0x10ffff || (*code >= 0xd800 && *code <= 0xdfff))
		return 0;
	return size;
}

bool is_plain_char(uint32_t code)
{
	/* Controls, and the characters that are invisible, break lines or reorder text. */
	static const uint32_t hidden[][2] = {
		{ 0, 0x1f }, { 0x7f, 0xa0 }, { 0xad, 0xad }, { 0x61c, 0x61c }, { 0x200b, 0x200f },
		{ 0x2028, 0x202e }, { 0x2060, 0x206f }, { 0xfeff, 0xfeff }, { 0xfff9, 0xffff },
	};

	for (size_t i = 0; i < ARRAY_SIZE(hidden); i++)
		if (code >= hidden[i][0] && code <= hidden[i][1])
			return false;
	return true;
}

static bool is_escape(const char *text, size_t length)
{
	return length >= 4 && text[0] == '\\' && text[1] == 'x' &&
	       isxdigit((unsigned char)text[2]) && isxdigit((unsigned char)text[3]);
}

char *escape_unless(const void *bytes, size_t length, bool (*is_plain)(uint32_t code))
{
	char *escaped = must(malloc(4 * length + 1)), *out = escaped;
	const char *in = bytes;

	while (length) {
		uint32_t code;
		size_t size = utf8_decode(in, length, &code);

		/* A backslash is escaped only where blobstore_unescape() would misread it. */
		if (size && is_plain(code) && !is_escape(in, length)) {
			memcpy(out, in, size);
			out += size;
		} else {
			out += sprintf(out, "\\x%02x", (unsigned char)*in);
			size = 1;
		}
		in += size;
		length -= size;
	}
	*out = '\0';
	return escaped;
}

char *escape(const void *bytes, size_t length)
{
	return escape_unless(bytes, length, is_plain_char);
}

void print_escaped(FILE *out, const char *text)
{
	char *escaped = escape(text, strlen(text));

	fputs(escaped, out);
	free(escaped);
}

struct typed_name as_typed(const char *name)
{
	char *escaped = escape(name ?: "", name ? strlen(name) : 0);
	struct typed_name out;

	snprintf(out.text, sizeof(out.text), "%s", escaped);
	free(escaped);
	return out;
}
