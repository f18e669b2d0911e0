// SPDX-License-Identifier: GPL-2.0
/* Formatting and copying text. The C library does all conversions but those of pointers. */
#include <stdio.h>

#include "kernel.h"
#undef snprintf

#define PIECE 8192

static bool dash_before(unsigned int byte)
{
	return byte >= 4 && byte <= 10 && byte % 2 == 0;
}

/* *format is just past the "%p". */
static int put_pointer(char *piece, const char **format, const void *pointer)
{
	char *end = piece;

	switch (*(*format)++) {
	case 'e':
		return snprintf(piece, PIECE, "error %ld", -PTR_ERR(pointer));
	case 'g':
		return snprintf(piece, PIECE, "%s",
				((const struct block_device *)pointer)->bd_disk->disk_name);
	case 'U':
		*format += **format == 'b';
		for (unsigned int i = 0; i < UUID_SIZE; i++) {
			if (dash_before(i))
				*end++ = '-';
			end = bin2hex(end, pointer + i, 1);
		}
		return end - piece;
	default:
		sim_fail("the shim's printf() lacks %%p%c", (*format)[-1]);
	}
}

/* *format is at the '%'. */
static int convert(char *piece, const char **format, va_list *args)
{
	char spec[48], *end = spec, kind;
	bool wide = false;

	do {
		kind = *(*format)++;
		wide |= kind == 'l' || kind == 'z';
		if (kind == '*')
			end += sprintf(end, "%d", va_arg(*args, int));
		else
			*end++ = kind;
	} while (end == spec + 1 || !strchr("%cdiopsuxX", kind));
	*end = 0;
	if (kind == 'p')
		return put_pointer(piece, format, va_arg(*args, void *));
	if (kind == '%')
		return snprintf(piece, PIECE, "%%");
	if (kind == 's')
		return snprintf(piece, PIECE, spec, va_arg(*args, char *));
	if (wide)
		return snprintf(piece, PIECE, spec, va_arg(*args, long));
	return snprintf(piece, PIECE, spec, va_arg(*args, int));
}

int sim_vsnprintf(char *to, size_t size, const char *format, va_list args)
{
	static char piece[PIECE];
	size_t length = 0;
	va_list rest;

	va_copy(rest, args);
	while (*format) {
		size_t bytes = strcspn(format, "%");
		const char *text = bytes ? format : piece;

		format += bytes;
		bytes = bytes ?: min(convert(piece, &format, &rest), PIECE - 1);
		if (length < size)
			memcpy(to + length, text, min(bytes, size - length));
		length += bytes;
	}
	va_end(rest);
	if (size)
		to[min(length, size - 1)] = 0;
	return length;
}

int sim_snprintf(char *to, size_t size, const char *format, ...)
{
	va_list args;
	int length;

	va_start(args, format);
	length = sim_vsnprintf(to, size, format, args);
	va_end(args);
	return length;
}

int vscnprintf(char *to, size_t size, const char *format, va_list args)
{
	return size ? min_t(size_t, sim_vsnprintf(to, size, format, args), size - 1) : 0;
}

int scnprintf(char *to, size_t size, const char *format, ...)
{
	va_list args;
	int length;

	va_start(args, format);
	length = vscnprintf(to, size, format, args);
	va_end(args);
	return length;
}

char *kasprintf(gfp_t gfp, const char *format, ...)
{
	char text[PIECE];
	va_list args;

	va_start(args, format);
	sim_vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	return kstrdup(text, gfp);
}

ssize_t sim_strscpy(char *to, const char *from, size_t size)
{
	size_t length = strnlen(from, size);

	if (size) {
		memmove(to, from, min(length, size - 1));
		to[min(length, size - 1)] = 0;
	}
	return length < size ? (ssize_t)length : -E2BIG;
}

size_t sim_strlcat(char *to, const char *from, size_t size)
{
	size_t length = strlen(to);

	sim_strscpy(to + length, from, size - length);
	return length + strlen(from);
}

void *memchr_inv(const void *memory, int byte, size_t size)
{
	const u8 *at = memory;

	if (!size || (*at == (u8)byte && !memcmp(at, at + 1, size - 1)))
		return NULL;
	while (*at == (u8)byte)
		at++;
	return (void *)at;
}

void memcpy_and_pad(void *to, size_t size, const void *from, size_t length, int pad)
{
	memset(to, pad, size);
	memcpy(to, from, min(size, length));
}

void memset32(u32 *to, u32 value, size_t count)
{
	while (count--)
		*to++ = value;
}

void memset64(u64 *to, u64 value, size_t count)
{
	while (count--)
		*to++ = value;
}

static const char digits[] = "0123456789abcdef";

char *bin2hex(char *to, const void *from, size_t size)
{
	for (const u8 *byte = from; size--; byte++) {
		*to++ = digits[*byte / 16];
		*to++ = digits[*byte % 16];
	}
	return to;
}

int uuid_parse(const char *text, uuid_t *uuid)
{
	for (unsigned int i = 0; i < UUID_SIZE; i++, text += 2) {
		if (dash_before(i) && *text++ != '-')
			return -EINVAL;
		if (strspn(text, "0123456789abcdefABCDEF") < 2)
			return -EINVAL;
		uuid->b[i] = (strchr(digits, text[0] | 0x20) - digits) * 16 +
			     (strchr(digits, text[1] | 0x20) - digits);
	}
	return 0;
}

void generate_random_uuid(u8 *uuid)
{
	get_random_bytes(uuid, UUID_SIZE);
	uuid[6] = 0x40 + uuid[6] % 16;
	uuid[8] = 0x80 + uuid[8] % 64;
}
