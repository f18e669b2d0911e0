// SPDX-License-Identifier: GPL-2.0
/*
 * When and of what a snapshot was taken. An archive carries that as an xattr, which
 * every reader of its format accepts: "IDENTITY CREATED ROLE VOLUME-UUID NAME".
 * A reader that does not know the key keeps it on its copy, and may export it with
 * another snapshot, so it counts only beside the identity that it names.
 */
#include <uuid/uuid.h>

#include "transfer/transfer.h"

static const char *const roles[] = {
	[ORIGIN_SNAPSHOT] = "snapshot", [ORIGIN_SEQUEL] = "sequel", [ORIGIN_VOLUME] = "volume",
};

/* The name is only a reminder, and one that no blob could be given here is dropped. */
static void set_name(struct origin *origin, const char *name)
{
	snprintf(origin->name, sizeof(origin->name), "%s",
		 name && !blobstore_check_name(name) ? name : "");
}

static bool is_snapshot_in_volume(const struct bsc_msg *blob)
{
	return bsl_volume_uuid(blob) && !bsl_heads_volume(blob);
}

void origin_of(struct origin *origin, const struct bsc_msg *blob, const struct bsc_msg *base)
{
	*origin = (struct origin){
		.created = bsc_u64(blob, BLOBSTORE_A_CREATED), .role = ORIGIN_SNAPSHOT,
	};
	if (!bsl_volume_uuid(blob))
		return;
	if (bsl_heads_volume(blob)) {
		origin->role = ORIGIN_VOLUME;
		return;
	}
	uuid_copy(origin->volume, bsl_volume_uuid(blob));
	set_name(origin, bsc_str(blob, BLOBSTORE_A_VOLUME));
	if (base && is_snapshot_in_volume(base) &&
	    !uuid_compare(bsl_volume_uuid(base), origin->volume))
		origin->role = ORIGIN_SEQUEL;
}

size_t origin_encode(const struct origin *origin, const u8 identity[16], void *at)
{
	char text[ORIGIN_MAX], owner[UUID_STR_LEN], volume[UUID_STR_LEN];
	struct bsa_xattr xattr = {
		.key = BSL_ORIGIN_KEY, .key_len = strlen(BSL_ORIGIN_KEY), .value = text,
	};

	uuid_unparse_lower(identity, owner);
	uuid_unparse_lower(origin->volume, volume);
	xattr.value_len = snprintf(text, sizeof(text), "%s %llu %s %s %s", owner, origin->created,
				   roles[origin->role], volume, origin->name);
	return bsa_xattr_put(at, &xattr);
}

/* Words after the name are left for later versions. */
static bool parse(struct origin *origin, char *text, const u8 identity[16])
{
	char *word[5], *end;
	uuid_t owner;

	for (size_t i = 0; i < ARRAY_SIZE(word); i++)
		word[i] = strsep(&text, " ");
	if (!word[4] || uuid_parse(word[0], owner) || uuid_compare(owner, identity) ||
	    *word[1] < '0' || *word[1] > '9' || uuid_parse(word[3], origin->volume))
		return false;
	origin->created = strtoull(word[1], &end, 10);
	set_name(origin, word[4]);
	for (origin->role = 0; origin->role < ARRAY_SIZE(roles); origin->role++)
		if (!strcmp(word[2], roles[origin->role]))
			return !*end && origin->created <= INT64_MAX;
	return false;
}

void origin_decode(struct origin *origin, const struct bsa_manifest *manifest)
{
	char text[BLOBSTORE_XATTR_MAX + 1];
	struct bsa_xattr xattr;

	for (u32 cursor = 0; bsa_xattr_next(manifest, &cursor, &xattr);) {
		if (xattr.key_len != strlen(BSL_ORIGIN_KEY) ||
		    memcmp(xattr.key, BSL_ORIGIN_KEY, xattr.key_len))
			continue;
		snprintf(text, sizeof(text), "%.*s", xattr.value_len, (const char *)xattr.value);
		if (parse(origin, text, manifest->identity))
			return;
	}
	*origin = (struct origin){ .role = ORIGIN_SNAPSHOT };
}

/*
 * The base here may have come from an archive that named no volume, so a sequel goes
 * by the base, and not by its own UUID. If an archive does not say, the base decides
 * only where it was imported too: an original may be the golden image of many volumes.
 */
void origin_place(struct origin *origin, const struct bsa_manifest *manifest,
		  const struct bsc_msg *base)
{
	bool unknown = uuid_is_null(origin->volume);

	if (origin->role == ORIGIN_VOLUME)
		return;
	if (base && is_snapshot_in_volume(base) &&
	    (unknown ? uuid_compare(bsc_uuid(base), manifest->base) :
		       origin->role == ORIGIN_SEQUEL)) {
		uuid_copy(origin->volume, bsl_volume_uuid(base));
		if (!*origin->name)
			set_name(origin, bsc_str(base, BLOBSTORE_A_VOLUME));
	} else if (unknown) {
		uuid_generate_random(origin->volume);
	}
}

void origin_put(struct bsc *c, const struct origin *origin)
{
	if (origin->role == ORIGIN_VOLUME || uuid_is_null(origin->volume))
		return;
	bsc_put(c, BLOBSTORE_A_VOLUME_UUID, origin->volume, sizeof(origin->volume));
	if (*origin->name)
		bsc_put_str(c, BLOBSTORE_A_VOLUME, origin->name);
}
