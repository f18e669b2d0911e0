// SPDX-License-Identifier: GPL-2.0
/* From the bytes of a batch file to lines of words. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "script.h"

#define BYTE_ORDER_MARK	"\xef\xbb\xbf"
#define NO_BREAK_SPACE	"\xc2\xa0"
#define DOS_END_OF_FILE	0x1a
#define MALFORMED	(-2)

static int next_byte(struct script *script)
{
	if (script->nr_pushed_back)
		return script->pushed_back[--script->nr_pushed_back];
	return getc(script->file);
}

static void detect_encoding(struct script *script)
{
	int first = getc(script->file), second = first >= 0xfe ? getc(script->file) : EOF;

	if (first == 0xff && second == 0xfe) {
		script->encoding = SCRIPT_UTF16LE;
	} else if (first == 0xfe && second == 0xff) {
		script->encoding = SCRIPT_UTF16BE;
	} else {
		script->encoding = SCRIPT_UTF8;
		if (second != EOF)
			script->pushed_back[script->nr_pushed_back++] = second;
		script->pushed_back[script->nr_pushed_back++] = first;
	}
}

static int next_utf16_unit(struct script *script)
{
	int first = next_byte(script), second = first == EOF ? EOF : next_byte(script);

	if (second == EOF)
		return first == EOF ? EOF : MALFORMED;
	return script->encoding == SCRIPT_UTF16LE ? second << 8 | first : first << 8 | second;
}

/* A byte of UTF-8, or a whole character of UTF-16. */
static int next_char(struct script *script)
{
	int high, low;

	if (script->encoding == SCRIPT_UTF8)
		return next_byte(script);
	high = next_utf16_unit(script);
	if (high < 0xd800 || high > 0xdfff)
		return high;
	low = high < 0xdc00 ? next_utf16_unit(script) : MALFORMED;
	if (low < 0xdc00 || low > 0xdfff)
		return MALFORMED;
	return 0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00);
}

static void append(struct script *script, int code)
{
	int more = code >= 0x10000 ? 3 : code >= 0x800 ? 2 : 1;

	if (code < 0x80 || script->encoding == SCRIPT_UTF8) {
		script->text[script->length++] = code;
		return;
	}
	script->text[script->length++] = 0xff80 >> more | code >> (6 * more);
	while (more--)
		script->text[script->length++] = 0x80 | (code >> (6 * more) & 0x3f);
}

/* A line ends with LF, CRLF or CR. After a fault the rest of the input cannot be trusted. */
static const char *read_line(struct script *script)
{
	int code = next_char(script);

	if (code == '\n' && script->after_return)
		code = next_char(script);
	for (script->length = 0; code > 0 && code != '\n' && code != '\r' &&
	     code != DOS_END_OF_FILE && script->length < SCRIPT_LINE_MAX; code = next_char(script))
		append(script, code);
	script->text[script->length] = '\0';
	script->after_return = code == '\r';
	script->ended = code != '\n' && code != '\r';
	if (ferror(script->file))
		return strerror(errno);
	if (code == DOS_END_OF_FILE && next_char(script) != EOF)
		return "holds a control character; is this a text file?";
	if (!code)
		return "holds a NUL byte; save the file as UTF-8";
	if (code == MALFORMED)
		return "not valid UTF-16; save the file as UTF-8";
	return script->length >= SCRIPT_LINE_MAX ? "longer than 2 MiB" : NULL;
}

/* The bytes of the blank at @text, or 0. Files that were joined have marks inside. */
static size_t blank(const char *text)
{
	if (*text && strchr(" \t\f\v", *text))
		return 1;
	if (starts_with(text, NO_BREAK_SPACE))
		return strlen(NO_BREAK_SPACE);
	return starts_with(text, BYTE_ORDER_MARK) ? strlen(BYTE_ORDER_MARK) : 0;
}

/* Unquotes the word at *@cursor in place, and moves past it. */
static const char *take_word(char **cursor)
{
	char *in = *cursor, *out = in, quote = '\0';

	if (starts_with(in, "\u201c") || starts_with(in, "\u2018") || starts_with(in, "\u201e"))
		return "has a curly quote; use ' or \"";
	for (; *in && (quote || !blank(in)); in++) {
		if (*in == quote)
			quote = '\0';
		else if (!quote && (*in == '\'' || *in == '"'))
			quote = *in;
		else if (*in == '\\' && quote != '\'' && in[1] &&
			 strchr(quote ? "\\\"" : "\\\"'# \t", in[1]))
			*out++ = *++in;
		else
			*out++ = *in;
	}
	*cursor = in + blank(in);
	*out = '\0';
	return quote ? "a quote is not closed" : NULL;
}

static const char *split_words(struct script *script)
{
	char *cursor = script->text;
	const char *why = NULL;

	script->argv = must(reallocarray(script->argv, script->length / 2 + 2, sizeof(char *)));
	while (!why) {
		while (blank(cursor))
			cursor += blank(cursor);
		if (!*cursor || *cursor == '#')
			break;
		script->argv[script->argc++] = cursor;
		why = take_word(&cursor);
	}
	script->argv[script->argc] = NULL;
	return why;
}

const char *script_next(struct script *script)
{
	if (script->encoding == SCRIPT_UNREAD) {
		/* With room for a last character and a NUL. */
		script->text = must(malloc(SCRIPT_LINE_MAX + 5));
		detect_encoding(script);
	}
	script->line++;
	script->argc = 0;
	return read_line(script) ?: split_words(script);
}

void script_free(struct script *script)
{
	free(script->text);
	free(script->argv);
}
