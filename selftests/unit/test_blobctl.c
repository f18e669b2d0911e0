// SPDX-License-Identifier: GPL-2.0
/* blobctl's parsers and escaping, and the messages of the netlink client. */
#include <errno.h>
#include <linux/genetlink.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "blobctl/script.h"
#include "client/client.h"

/* After blobctl.h: it makes fail() a macro. */
#include <cmocka.h>

static void test_sizes(void **state)
{
	static const struct {
		const char *text;
		uint64_t bytes;
	} good[] = {
		{ "0", 0 }, { "4096", 4096 }, { "010", 10 }, { "512B", 512 }, { "64k", 65536 },
		{ "64KB", 65536 }, { "2GiB", 2ULL << 30 }, { "2gib", 2ULL << 30 },
		{ "10Gi", 10ULL << 30 }, { "10gI", 10ULL << 30 }, { "1.5ki", 1536 },
		{ "2 G", 2ULL << 30 }, { "1.5G", 3ULL << 29 }, { ".5k", 512 }, { "0.1k", 103 },
		{ "1.0", 1 }, { "15.5E", 31ULL << 59 }, { "18446744073709551615", UINT64_MAX },
	};
	static const char *const bad[] = {
		"", "G", "-1", "+1", " 1", "1 ", "1.", "1.G", "1.5", "1,5G", "1e3", "0x10", "1i",
		"1GG", "1Gii", "1iB", "1Z", "16E", "18446744073709551616",
		"15.9999999999999999999E",
	};
	uint64_t bytes;

	for (size_t i = 0; i < ARRAY_SIZE(good); i++) {
		assert_null(parse_size(good[i].text, &bytes));
		assert_int_equal(bytes, good[i].bytes);
	}
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		if (!parse_size(bad[i], &bytes))
			fail_msg("'%s' was accepted", bad[i]);
}

static void test_human_sizes(void **state)
{
	assert_string_equal(human_size(0).text, "0B");
	assert_string_equal(human_size(1023).text, "1023B");
	assert_string_equal(human_size(1536).text, "1.5K");
	assert_string_equal(human_size((1 << 20) - 1).text, "1M");
	assert_string_equal(human_size(UINT64_MAX).text, "16E");
}

static void test_other_values(void **state)
{
	uint64_t number;
	size_t length;
	char bytes[2];
	bool on;

	assert_null(parse_number("0xfF", &number));
	assert_int_equal(number, 255);
	assert_non_null(parse_number("0x", &number));
	assert_non_null(parse_number("-1", &number));
	assert_non_null(parse_number("18446744073709551616", &number));
	assert_null(parse_share("50%", UINT64_MAX, &number));
	assert_int_equal(number, UINT64_MAX / 2);
	assert_non_null(parse_share("101%", 1, &number));
	assert_non_null(parse_share("%", 1, &number));
	assert_true(!parse_bool("ON", &on) && on);
	assert_true(!parse_bool("false", &on) && !on);
	assert_non_null(parse_bool("", &on));
	assert_null(parse_hex("00fF", bytes, &length));
	assert_int_equal(length, 2);
	assert_memory_equal(bytes, "\0\xff", 2);
	assert_non_null(parse_hex("abc", bytes, &length));
}

static void check_shown(const char *raw, const char *text, const char *json)
{
	struct json_object *string = json_text(raw);
	char *escaped = escape(raw, strlen(raw));

	assert_string_equal(escaped, text);
	assert_string_equal(json_object_to_json_string(string), json);
	json_object_put(string);
	free(escaped);
}

static void test_escaping(void **state)
{
	check_shown("caf\u00e9 \"\\", "caf\u00e9 \"\\", "\"caf\u00e9 \\\"\\\\\"");
	check_shown("\033\n\177", "\\x1b\\x0a\\x7f", "\"\\u001b\\u000a\\u007f\"");
	check_shown("\xc2\x9b", "\\xc2\\x9b", "\"\\u009b\"");
	check_shown("\xe2\x80\xae", "\\xe2\\x80\\xae", "\"\\u202e\"");
	check_shown("\xc0\xaf", "\\xc0\\xaf", "\"\\\\xc0\\\\xaf\"");
	check_shown("\xed\xa0\x80", "\\xed\\xa0\\x80", "\"\\\\xed\\\\xa0\\\\x80\"");
	check_shown("\\x41", "\\x5cx41", "\"\\\\x41\"");
}

static void test_shown_names_can_be_typed_back(void **state)
{
	static const char alphabet[] = "\\\\xx5c0a\n\033\xc3\xa9\xe2\x80\xff";
	unsigned int seed = 1;

	for (int round = 0; round < 20000; round++) {
		char raw[9] = "", *escaped;

		for (size_t i = 0; i < sizeof(raw) - 1; i++)
			raw[i] = alphabet[rand_r(&seed) % (sizeof(alphabet) - 1)];
		escaped = escape(raw, strlen(raw));
		assert_null(strpbrk(escaped, "\n\033\xff"));
		blobstore_unescape(escaped);
		assert_string_equal(escaped, raw);
		free(escaped);
	}
}

/* @expected has "LINE:word|word;" for each line with words, or "LINE!" for a fault. */
static void check_script(const char *bytes, size_t length, const char *expected)
{
	struct script script = { .file = fmemopen((void *)bytes, length, "r") };
	char found[256] = "", *out = found;

	while (!script.ended) {
		if (script_next(&script)) {
			sprintf(out, "%lu!", script.line);
			break;
		}
		if (script.argc)
			out += sprintf(out, "%lu:", script.line);
		for (int i = 0; i < script.argc; i++)
			out += sprintf(out, "%s%c", script.argv[i], script.argv[i + 1] ? '|' : ';');
	}
	fclose(script.file);
	script_free(&script);
	assert_string_equal(found, expected);
}

#define CHECK_SCRIPT(literal, expected) check_script(literal, sizeof(literal) - 1, expected)

static void test_batch_words(void **state)
{
	CHECK_SCRIPT(" a\tb  # c\n#d\n\ne#f", "1:a|b;4:e#f;");
	CHECK_SCRIPT("'a \"b' \"c\\\"d\"e '' f\\ g \\#", "1:a \"b|c\"de||f g|#;");
	CHECK_SCRIPT("a\\x1b '\\\\' \\\\", "1:a\\x1b|\\\\|\\;");
	CHECK_SCRIPT("a\u00a0b '\u00a0'", "1:a|b|\u00a0;");
	CHECK_SCRIPT("a\n'b\n", "1:a;2!");
	CHECK_SCRIPT("a \u201cb c\u201d", "1!");
}

static void test_batch_encodings(void **state)
{
	char *endless = memset(malloc(SCRIPT_LINE_MAX + 1), 'a', SCRIPT_LINE_MAX + 1);

	CHECK_SCRIPT("\ufeffa\r\n\r\nb\rc\n\ufeffd\r\n\x1a", "1:a;3:b;4:c;5:d;");
	CHECK_SCRIPT("\xff\xfez\0\r\0\n\0\xe9\0\xac\x20", "1:z;2:\u00e9\u20ac;");
	CHECK_SCRIPT("\xfe\xff\0z\xd8\x3d\xde\x00", "1:z\U0001f600;");
	CHECK_SCRIPT("\xff\xfez\0\n\0\x3d\xd8", "1:z;2!");
	CHECK_SCRIPT("z\0y\0", "1!");
	CHECK_SCRIPT("z\x1ay", "1!");
	check_script(endless, SCRIPT_LINE_MAX + 1, "1!");
	free(endless);
}

static void test_messages(void **state)
{
	const size_t header = NLMSG_HDRLEN + GENL_HDRLEN;
	struct bsc_msg msg, one, nest;
	struct bsc c = {};
	size_t cursor = 0;

	bsc_begin(&c, BLOBSTORE_CMD_BLOB_DELETE);
	bsc_put_ref(&c, BLOBSTORE_A_BLOB, "pool", "first");
	bsc_put_u64(&c, BLOBSTORE_A_SIZE, 1ULL << 40);
	bsc_put(&c, BLOBSTORE_A_KEY, "unended", 7);
	bsc_put_ref(&c, BLOBSTORE_A_BLOB, "pool", "second");
	bsc_parse(&msg, c.request + header, c.length - header);
	assert_int_equal(bsc_u64(&msg, BLOBSTORE_A_SIZE), 1ULL << 40);
	assert_int_equal(bsc_u32(&msg, BLOBSTORE_A_SIZE), 0);
	assert_null(bsc_str(&msg, BLOBSTORE_A_KEY));
	for (int i = 0; i < 2; i++) {
		assert_true(bsc_next(&msg, BLOBSTORE_A_BLOB, &cursor, &one));
		assert_true(bsc_nest(&one, BLOBSTORE_A_BLOB, &nest));
		assert_string_equal(bsc_str(&nest, BLOBSTORE_A_NAME), i ? "second" : "first");
	}
	assert_false(bsc_next(&msg, BLOBSTORE_A_BLOB, &cursor, &one));

	/* A nest that outgrows its 16-bit length is never sent. */
	cursor = bsc_nest_begin(&c, BLOBSTORE_A_ITEM);
	for (int i = 0; i < 9000; i++)
		bsc_put_u32(&c, BLOBSTORE_A_JOB, i);
	bsc_nest_end(&c, cursor);
	assert_int_equal(bsc_send(&c, NULL), -EMSGSIZE);
	bsc_close(&c);
}

/* Every 97th code point, alone in its cell. Some have no width, and most are unassigned. */
static void test_tables_end(void **state)
{
	static const struct column columns[] = {
		{ "text", COLUMN_TEXT, true }, { "end", COLUMN_TEXT, true }, {}
	};
	static const char *const locales[] = { "C", "C.UTF-8" };
	const struct command command = { .columns = columns };
	const struct args args = { .command = &command };

	/* Without it, a table that never ends would fill the disk. */
	assert_int_equal(setrlimit(RLIMIT_FSIZE, &(struct rlimit){ 16 << 20, 16 << 20 }), 0);
	for (size_t i = 0; i < ARRAY_SIZE(locales); i++) {
		struct json_object *rows = new_array();
		int saved = dup(STDOUT_FILENO), status;
		FILE *out = tmpfile();
		size_t lines = 0, count;
		char line[128];

		for (uint32_t code = 0x80; code < 0x110000; code += 97) {
			struct json_object *row = new_object();
			int more = code < 0x800 ? 1 : 2 + (code >= 0x10000);
			char text[5] = { 0xff80 >> more | code >> (6 * more) };

			for (int at = 1; at <= more; at++)
				text[at] = 0x80 | (code >> (6 * (more - at)) & 0x3f);
			add_text(row, "text", text);
			add_text(row, "end", "|");
			json_object_array_add(rows, row);
		}
		count = json_object_array_length(rows);
		setenv("LC_ALL", locales[i], true);
		fflush(stdout);
		dup2(fileno(out), STDOUT_FILENO);
		status = print_table(&args, rows);
		fflush(stdout);
		dup2(saved, STDOUT_FILENO);
		close(saved);
		assert_int_equal(status, STATUS_OK);
		rewind(out);
		while (fgets(line, sizeof(line), out))
			lines += !!strstr(line, " |\n");
		assert_int_equal(lines, count);
		fclose(out);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_sizes),
		cmocka_unit_test(test_human_sizes),
		cmocka_unit_test(test_other_values),
		cmocka_unit_test(test_escaping),
		cmocka_unit_test(test_shown_names_can_be_typed_back),
		cmocka_unit_test(test_batch_words),
		cmocka_unit_test(test_batch_encodings),
		cmocka_unit_test(test_messages),
		cmocka_unit_test(test_tables_end),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
