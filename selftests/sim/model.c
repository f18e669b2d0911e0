// SPDX-License-Identifier: GPL-2.0
/* Comparing the model's blobs with those that the module lists. */
#include <stdlib.h>

#include "model.h"

struct blob blobs[MAX_BLOBS], *blobs_end = blobs;

u32 xattr_value(u32 xattr, u8 *value)
{
	u32 length = sizeof(xattr) + xattr % 3900;

	memset(value, xattr, length);
	memcpy(value, &xattr, sizeof(xattr));
	return length;
}

static int sight_xattr(struct sighting *sighting, u32 count)
{
	u8 expected[BLOBSTORE_XATTR_MAX];
	struct call call;
	int err;

	call_start(&call, BLOBSTORE_CMD_XATTR_GET, NLM_F_DUMP);
	put_ref(&call, BLOBSTORE_A_BLOB, sighting->name);
	err = call_expect(&call);
	sim_assert(err || call.count == count, "wrong blob: %s counts %u of its %u xattrs",
		   sighting->name, count, call.count);
	for (u32 i = 0; i < call.count; i++) {
		const struct nlattr *value = attr_of(call.replies[i], BLOBSTORE_A_VALUE);

		if (strcmp(get_text(call.replies[i], KEY), XATTR_KEY))
			continue;
		sighting->xattr = nla_get_u32(value);
		sim_assert(!nla_memcmp(value, expected, xattr_value(sighting->xattr, expected)),
			   "the xattr of %s has a value that it was never given", sighting->name);
	}
	call_end(&call);
	return err;
}

static int sight(struct sighting *sighting, const struct nlmsghdr *reply)
{
	const char *name = get_text(reply, NAME);

	sim_assert(!sighting->exists, "%s is listed beside %s", name, sighting->name);
	sim_assert(get_number(reply, STATE) <= BLOBSTORE_BLOB_HIDDEN || is_excused(-EIO),
		   "%s is unusable: %s", name, get_text(reply, REASON));
	*sighting = (struct sighting){
		.exists = true,
		.read_only = get_number(reply, READ_ONLY),
		.hidden = get_number(reply, HIDDEN),
		.checksums = get_number(reply, CHECKSUM),
		.size = get_number(reply, SIZE),
		.standing = standing_of(reply),
		.devt = new_decode_dev(get_number(reply, DEVICE_NUMBER)),
	};
	strscpy(sighting->name, name);
	return sight_xattr(sighting, get_number(reply, XATTRS));
}

int sight_blobs(struct sighting *sightings, const struct blob *only)
{
	struct call call;
	int err;

	memset(sightings, 0, (only ? 1 : blobs_end - blobs) * sizeof(*sightings));
	call_start(&call, BLOBSTORE_CMD_BLOB_GET, NLM_F_DUMP);
	put_text(&call, STORE, STORE_NAME);
	err = call_expect(&call);
	for (u32 i = 0; i < call.count && !err; i++) {
		const char *name = get_text(call.replies[i], NAME);
		char *rest;
		unsigned long index = strtoul(name, &rest, 10);

		sim_assert(*rest == '.' && index < blobs_end - blobs, "nobody made blob %s", name);
		if (!only || only == &blobs[index])
			err = sight(only ? sightings : &sightings[index], call.replies[i]);
	}
	if (!only && !err)
		check_volume_names(&call);
	call_end(&call);
	return err;
}

bool version_matches(const struct version *version, const struct sighting *sighting)
{
	if (!version || !version->exists)
		return !sighting->exists;
	return sighting->exists && !strcmp(version->name, sighting->name) &&
	       version->size == sighting->size && version->read_only == sighting->read_only &&
	       version->hidden == sighting->hidden && version->checksums == sighting->checksums &&
	       version->xattr == sighting->xattr &&
	       standing_matches(&version->standing, &sighting->standing);
}

void trace_sighting(const struct sighting *sighting)
{
	if (!sighting->exists) {
		sim_trace("found no such blob");
		return;
	}
	sim_trace("found %s: %llu bytes, read-only %d, hidden %d, checksums %d, xattr %u",
		  sighting->name, sighting->size, sighting->read_only, sighting->hidden,
		  sighting->checksums, sighting->xattr);
	standing_trace(&sighting->standing);
}

struct blob *pick_blob(bool (*suits)(const struct blob *blob, const void *context),
		       const void *context)
{
	struct blob *chosen = NULL;
	u32 seen = 0;

	for_each_blob()
		if (blob->now && suits(blob, context) && sim_one_in(++seen))
			chosen = blob;
	return chosen;
}
