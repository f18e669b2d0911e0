// SPDX-License-Identifier: GPL-2.0
/* Sizes, numbers, switches and bytes, as people type them. */
#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "blobctl.h"

#define DIGITS		"0123456789"
#define HEX_DIGITS	DIGITS "abcdefABCDEF"
#define MAX_DECIMALS	18

/* The power of two that a suffix stands for, or -1. */
static int suffix_shift(const char *suffix)
{
	static const char units[] = "kmgtpe";
	const char *unit;

	if (!*suffix || !strcasecmp(suffix, "b"))
		return 0;
	unit = strchr(units, tolower((unsigned char)*suffix++));
	if (!unit || (*suffix && strcasecmp(suffix, "b") && strcasecmp(suffix, "i") &&
		      strcasecmp(suffix, "ib")))
		return -1;
	return 10 * (unit - units + 1);
}

const char *parse_size(const char *text, uint64_t *bytes)
{
	static const char malformed[] = "not a size; write it like 4096, 64k, 1.5G or 2GiB";
	size_t digits = strspn(text, DIGITS), decimals = 0;
	const char *suffix = text + digits;
	__uint128_t size, fraction = 0, scale = 1;
	int shift;

	if (*suffix == '.') {
		decimals = strspn(++suffix, DIGITS);
		if (!decimals || decimals > MAX_DECIMALS)
			return malformed;
		for (size_t i = 0; i < decimals; i++, scale *= 10)
			fraction = fraction * 10 + (*suffix++ - '0');
	}
	shift = suffix_shift(suffix + (suffix[0] == ' ' && suffix[1]));
	if (!(digits + decimals) || shift < 0)
		return malformed;
	if (fraction && !shift)
		return "not a whole number of bytes; add a suffix such as M or G";
	errno = 0;
	size = (__uint128_t)strtoull(text, NULL, 10) << shift;
	size += ((fraction << shift) + scale - 1) / scale;
	if (errno == ERANGE || size > UINT64_MAX)
		return "too large; a size is less than 16 EiB";
	*bytes = size;
	return NULL;
}

const char *parse_number(const char *text, uint64_t *number)
{
	bool hex = !strncasecmp(text, "0x", 2);
	const char *digits = hex ? text + 2 : text;
	uint64_t value;

	if (!*digits || digits[strspn(digits, hex ? HEX_DIGITS : DIGITS)])
		return "not a whole number";
	errno = 0;
	value = strtoull(digits, NULL, hex ? 16 : 10);
	if (errno)
		return "too large for 64 bits";
	*number = value;
	return NULL;
}

const char *parse_bool(const char *text, bool *value)
{
	static const char *const words[] = { "0", "1", "no", "yes", "off", "on", "false", "true" };

	for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
		if (!strcasecmp(text, words[i])) {
			*value = i % 2;
			return NULL;
		}
	}
	return "neither on nor off; write on, off, yes, no, true, false, 1 or 0";
}

const char *parse_share(const char *text, uint64_t whole, uint64_t *part)
{
	size_t digits = strspn(text, DIGITS);
	unsigned long percent = strtoul(text, NULL, 10);

	if (!digits || strcmp(text + digits, "%") || percent > 100)
		return "not a whole percentage from 0% to 100%";
	*part = (__uint128_t)whole * percent / 100;
	return NULL;
}

const char *parse_hex(const char *text, char *bytes, size_t *length)
{
	size_t digits = strspn(text, HEX_DIGITS);

	if (text[digits] || digits % 2)
		return "not pairs of hexadecimal digits";
	for (*length = 0; *text; text += 2) {
		char pair[] = { text[0], text[1], '\0' };

		bytes[(*length)++] = strtoul(pair, NULL, 16);
	}
	return NULL;
}
