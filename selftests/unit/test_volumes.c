// SPDX-License-Identifier: GPL-2.0
/* Volumes without the module: the tree of 'list', and what an archive says of its snapshot. */
#include <setjmp.h>
#include <uuid/uuid.h>

#include "transfer/transfer.h"
#include "blobctl/listing.h"
#include "blobctl/report.h"

/* After blobctl.h: it makes fail() a macro. */
#include <cmocka.h>

/* A number stands for an id, and for each byte of a UUID. Zero is none. */
struct fake {
	const char *name;
	u32 id, parent, volume;
	u64 created;
	bool head;
	const char *recalls, *external, *store;
};

static void put_uuid(struct bsc *draft, unsigned int type, u32 number)
{
	const u32 uuid[4] = { number, number, number, number };

	if (number)
		bsc_put(draft, type, uuid, sizeof(uuid));
}

static struct blobstore_record *finish(struct bsc *draft)
{
	struct blobstore_record *record;

	assert_int_equal(bsl_give_draft(library(), draft, &record), 0);
	return record;
}

static struct blobstore_record *record_of(const struct fake *fake)
{
	struct bsc draft = {};

	bsc_put_str(&draft, BLOBSTORE_A_STORE, fake->store ?: "pool");
	bsc_put_str(&draft, BLOBSTORE_A_NAME, fake->name);
	bsc_put_u64(&draft, BLOBSTORE_A_ID, fake->id);
	put_uuid(&draft, BLOBSTORE_A_UUID, fake->id);
	put_uuid(&draft, BLOBSTORE_A_VOLUME_UUID, fake->volume);
	bsc_put_bool(&draft, BLOBSTORE_A_THIN, true);
	bsc_put_bool(&draft, BLOBSTORE_A_READ_ONLY, !fake->head);
	bsc_put_u32(&draft, BLOBSTORE_A_XATTRS, 0);
	if (fake->head)
		bsc_put_u64(&draft, BLOBSTORE_A_VOLUME_USED, 0);
	if (fake->created)
		bsc_put_u64(&draft, BLOBSTORE_A_CREATED, fake->created);
	if (fake->recalls)
		bsc_put_str(&draft, BLOBSTORE_A_VOLUME, fake->recalls);
	if (fake->external)
		bsc_put_str(&draft, BLOBSTORE_A_EXTERNAL_ID, fake->external);
	if (fake->parent) {
		size_t nest = bsc_nest_begin(&draft, BLOBSTORE_A_PARENT);

		bsc_put_u64(&draft, BLOBSTORE_A_ID, fake->parent);
		bsc_nest_end(&draft, nest);
	}
	return finish(&draft);
}

static const char *cell(struct json_object *rows, size_t row, const char *key)
{
	return json_object_get_string(json_object_object_get(json_object_array_get_idx(rows, row),
							     key));
}

/* @expected has "NAME:KIND " for each row, after a dash for each level. */
static void check_tree(const struct fake *fakes, bool json, const char *expected)
{
	struct listing listing = { .tree = true, .json = json };
	char found[512] = "", *out = found;
	struct json_object *rows;
	struct bsc draft = {};
	long *parents;

	for (const struct fake *fake = fakes; fake->name; fake++) {
		assert_true(bsl_list_add(&listing.blobs, record_of(fake)));
		if (!fake->external || json)
			continue;
		bsc_put_str(&draft, BLOBSTORE_A_STORE, "pool");
		bsc_put_str(&draft, BLOBSTORE_A_EXTERNAL_ID, fake->external);
		bsc_put_str(&draft, BLOBSTORE_A_PATH, "/srv/image");
		assert_true(bsl_list_add(&listing.externals, finish(&draft)));
	}
	blobstore_list_sort(listing.blobs);
	rows = listing_rows(&listing, &parents);
	for (size_t i = 0; i < json_object_array_length(rows); i++) {
		for (long above = parents[i]; above >= 0; above = parents[above])
			*out++ = '-';
		out += sprintf(out, "%s:%s ", cell(rows, i, "name"), cell(rows, i, "kind"));
	}
	json_object_put(rows);
	free(parents);
	blobstore_list_free(listing.blobs);
	blobstore_list_free(listing.externals);
	assert_string_equal(found, expected);
}

static void test_volumes_have_snapshots_and_those_have_clones(void **state)
{
	static const struct fake fakes[] = {
		{ "base", 1, 3, 1, 10, true },
		{ "mon", 2, 0, 1, 20, .external = "id" },
		{ "fri", 3, 2, 1, 30 },
		{ "web", 4, 5, 2, 40, true },
		{ "web-1", 5, 2, 2, 50 },
		{ "db", 6, 2, 3, 60, true },
		{}
	};

	check_tree(fakes, false,
		   "/srv/image:parent -base:external --mon:snapshot ---db:clone ---web:clone ----web-1:snapshot --fri:snapshot ");
	check_tree(fakes, true,
		   "mon:snapshot -db:clone -fri:snapshot --base:clone -web-1:snapshot --web:clone ");
}

static void test_a_rollback_leaves_the_snapshots_flat(void **state)
{
	check_tree((const struct fake[]){
		{ "vm", 1, 2, 1, 10, true }, { "c", 2, 0, 1, 20 }, { "b", 3, 2, 1, 30 }, {}
	}, false, "vm:thin -c:snapshot -b:snapshot ");
	/* To a snapshot of its own clone. */
	check_tree((const struct fake[]){
		{ "a", 1, 4, 1, 10, true }, { "a1", 2, 0, 1, 20 },
		{ "b", 3, 4, 2, 30, true }, { "b1", 4, 2, 2, 40 }, {}
	}, false, "a:clone -a1:snapshot --b:clone ---b1:snapshot ");
}

static void test_a_volume_without_its_blob(void **state)
{
	check_tree((const struct fake[]){
		{ "tue", 1, 2, 1, 20, .recalls = "vm" }, { "wed", 3, 1, 1, 30, .recalls = "vm" },
		{ "sun", 2, 0, 1, 10, .recalls = "vm" }, { "golden", 4, 0, 2, 10 },
		{ "y", 5, 0, 3, 10 }, { "x", 6, 5, 3, 20 }, {}
	}, false,
	"golden:snapshot vm:absent -sun:snapshot -tue:snapshot -wed:snapshot (unnamed):absent -y:snapshot -x:snapshot ");
}

static void test_stores_and_unknown_volumes_stay_apart(void **state)
{
	check_tree((const struct fake[]){
		{ "vm", 1, 2, 1, 10, true }, { "s", 2, 0, 1, 20 },
		{ "copy", 2, 0, 1, 20, .store = "backup" },
		{ "old", 3, 4, 0, 0, true }, { "old-1", 4 }, {}
	}, false, "copy:snapshot old-1:snapshot -old:clone vm:thin -s:snapshot ");
}

/* There is no module to ask, so a query would leave the identity null. */
static void test_blobs_without_xattrs_take_no_query(void **state)
{
	enum { VOLUMES = 100, MEMBERS = 100 };
	struct listing listing = { .tree = true, .xattrs = true };
	struct json_object *rows;
	long *parents;

	for (u32 i = 0; i < VOLUMES * MEMBERS; i++) {
		const struct fake fake = {
			"blob", 1 + i, (i + 1) % MEMBERS ? 2 + i : 0, 1 + i / MEMBERS,
			VOLUMES * MEMBERS - i, !(i % MEMBERS),
		};

		assert_true(bsl_list_add(&listing.blobs, record_of(&fake)));
	}
	rows = listing_rows(&listing, &parents);
	assert_int_equal(json_object_array_length(rows), VOLUMES * MEMBERS);
	for (long i = 0; i < VOLUMES * MEMBERS; i++) {
		assert_int_equal(parents[i], i % MEMBERS ? i - i % MEMBERS : -1);
		assert_string_equal(cell(rows, i, "kind"), i % MEMBERS ? "snapshot" : "thin");
		assert_non_null(cell(rows, i, "identity"));
	}
	json_object_put(rows);
	free(parents);
	blobstore_list_free(listing.blobs);
}

static void test_any_xattr_gives_valid_json(void **state)
{
	struct blobstore_list *xattrs = NULL;
	struct json_object *object;
	struct bsc draft = {};

	bsc_put_str(&draft, BLOBSTORE_A_KEY, "k\xff\033\"");
	bsc_put(&draft, BLOBSTORE_A_VALUE, "\xfe\0\xc3\xa9", 4);
	assert_true(bsl_list_add(&xattrs, finish(&draft)));
	bsc_put_str(&draft, BLOBSTORE_A_KEY, BLOBSTORE_IDENTITY_KEY);
	assert_true(bsl_list_add(&xattrs, finish(&draft)));
	object = xattrs_json(xattrs);
	assert_string_equal(json_object_to_json_string_ext(object, JSON_C_TO_STRING_PLAIN),
			    "{\"k\\\\xff\\\\x1b\\\"\":\"\\\\xfe\\u0000\u00e9\"}");
	json_object_put(object);
	blobstore_list_free(xattrs);
}

/* Exports @blob since @base, and imports it on @base_here. An @old archive has no origin. */
static struct origin travel(struct fake blob, struct fake base, struct fake base_here, bool old)
{
	struct blobstore_record *records[] = {
		record_of(&blob), record_of(&base), record_of(&base_here)
	};
	u8 bytes[2 * ORIGIN_MAX];
	struct bsa_manifest manifest = { .xattrs = bytes };
	struct origin origin;
	struct bsc_msg msg[3];

	for (int i = 0; i < 3; i++)
		bsl_record_parse(&msg[i], records[i]);
	uuid_copy(manifest.identity, bsc_uuid(&msg[0]));
	uuid_copy(manifest.base, bsc_uuid(&msg[1]));
	origin_of(&origin, &msg[0], &msg[1]);
	manifest.xattr_bytes = old ? 0 : origin_encode(&origin, manifest.identity, bytes);
	origin_decode(&origin, &manifest);
	origin_place(&origin, &manifest, &msg[2]);
	for (int i = 0; i < 3; i++)
		blobstore_record_free(records[i]);
	return origin;
}

static bool is_in(struct origin origin, u32 volume)
{
	const u32 uuid[4] = { volume, volume, volume, volume };

	return !memcmp(origin.volume, uuid, sizeof(uuid));
}

static void test_an_increment_finds_its_volume(void **state)
{
	const struct fake tue = { "tue", 2, 1, 7, 1234, .recalls = "vm" }, mon = { "mon", 1, 0, 7 };
	const struct fake golden = { "golden", 1, 0, 8 }, imported = { "mon", 3, 0, 9 };
	struct origin origin = travel(tue, mon, imported, false);

	assert_int_equal(origin.created, 1234);
	assert_string_equal(origin.name, "vm");
	assert_true(is_in(origin, 9));
	assert_true(is_in(travel(tue, golden, imported, false), 7));
	origin = travel(tue, mon, imported, true);
	assert_true(is_in(origin, 9) && !origin.created && !*origin.name);
	origin = travel(tue, golden, golden, true);
	assert_false(is_in(origin, 8) || is_in(origin, 0));
	origin = travel((struct fake){ "frozen", 2, 1, 7, 5, true }, mon, imported, false);
	assert_true(origin.role == ORIGIN_VOLUME && is_in(origin, 0));
}

static void test_a_bad_origin_is_ignored(void **state)
{
#define OWN "01010101-0101-0101-0101-010101010101"
#define OTHER "02020202-0202-0202-0202-020202020202"
	static const struct {
		const char *text;
		u64 created;
		const char *name;
	} cases[] = {
		{ OWN " 5 snapshot " OTHER " vm", 5, "vm" },
		{ OWN " 5 snapshot " OTHER " vm later words", 5, "vm" },
		{ OWN " 5 snapshot " OTHER " \033[2J", 5, "" },
		{ OTHER " 5 snapshot " OTHER " vm", 0, "" },
		{ OWN " -5 snapshot " OTHER " vm", 0, "" },
		{ OWN " 5s snapshot " OTHER " vm", 0, "" },
		{ OWN " 99999999999999999999 snapshot " OTHER " vm", 0, "" },
		{ OWN " 5 other " OTHER " vm", 0, "" },
		{ OWN " 5 snapshot", 0, "" },
		{ "", 0, "" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		const struct bsa_xattr xattr = {
			BSL_ORIGIN_KEY, cases[i].text, strlen(BSL_ORIGIN_KEY), strlen(cases[i].text)
		};
		u8 bytes[2 * ORIGIN_MAX];
		struct bsa_manifest manifest = { .xattrs = bytes };
		struct origin origin;

		memset(manifest.identity, 1, sizeof(manifest.identity));
		manifest.xattr_bytes = bsa_xattr_put(bytes, &xattr);
		origin_decode(&origin, &manifest);
		assert_int_equal(origin.created, cases[i].created);
		assert_string_equal(origin.name, cases[i].name);
		assert_int_equal(is_in(origin, 0x02020202), cases[i].created != 0);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_volumes_have_snapshots_and_those_have_clones),
		cmocka_unit_test(test_a_rollback_leaves_the_snapshots_flat),
		cmocka_unit_test(test_a_volume_without_its_blob),
		cmocka_unit_test(test_stores_and_unknown_volumes_stay_apart),
		cmocka_unit_test(test_blobs_without_xattrs_take_no_query),
		cmocka_unit_test(test_any_xattr_gives_valid_json),
		cmocka_unit_test(test_an_increment_finds_its_volume),
		cmocka_unit_test(test_a_bad_origin_is_ignored),
	};
	int failed = cmocka_run_group_tests(tests, NULL, NULL);

	close_library();
	return failed;
}
