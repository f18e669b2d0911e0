// SPDX-License-Identifier: GPL-2.0
/* A blob's standing: when it was made, which volume it is of, its holds and limits. */
#include "model.h"

const char *const hold_tags[HOLD_TAGS] = { "backup", "a", "replica:far-away.example" };

uuid_t volume_of(const struct nlmsghdr *blob)
{
	const struct nlattr *attr = attr_of(blob, BLOBSTORE_A_VOLUME_UUID);
	uuid_t volume = {};

	if (attr)
		import_uuid(&volume, nla_data(attr));
	return volume;
}

static u32 holds_of(const struct nlmsghdr *blob)
{
	const struct nlattr *attr;
	u32 holds = 0;
	int left;

	nlmsg_for_each_attr(attr, blob, GENL_HDRLEN, left) {
		u32 tag = 0;

		if (nla_type(attr) != BLOBSTORE_A_HOLD)
			continue;
		while (tag < HOLD_TAGS && strcmp(hold_tags[tag], nla_data(attr)))
			tag++;
		sim_assert(tag < HOLD_TAGS && !(holds & BIT(tag)),
			   "wrong blob: nobody gave %s the hold '%s'", get_text(blob, NAME),
			   (char *)nla_data(attr));
		holds |= BIT(tag);
	}
	return holds;
}

struct standing standing_of(const struct nlmsghdr *blob)
{
	return (struct standing){
		.volume = volume_of(blob),
		.is_head = has_attr(blob, VOLUME_USED),
		.created = get_number(blob, CREATED),
		.holds = holds_of(blob),
		.quota = get_number(blob, QUOTA),
		.reservation = get_number(blob, RESERVATION),
	};
}

bool standing_matches(const struct standing *expected, const struct standing *found)
{
	if (uuid_is_null(&expected->volume) ? uuid_is_null(&found->volume) :
					      !uuid_equal(&expected->volume, &found->volume))
		return false;
	if (expected->created_later ?
	    found->created < expected->created || found->created > ktime_get_real_ns() :
	    found->created != expected->created)
		return false;
	return expected->is_head == found->is_head && expected->holds == found->holds &&
	       expected->quota == found->quota && expected->reservation == found->reservation;
}

void standing_learn(struct standing *standing, const struct standing *found)
{
	if (uuid_is_null(&standing->volume))
		for_each_blob()
			sim_assert(!blob->now || !is_member(blob->now, found),
				   "wrong blob: a new volume has the UUID of that of %s",
				   blob->now->name);
	*standing = *found;
}

void standing_trace(const struct standing *standing)
{
	sim_trace("  %s of volume %pUb, made at %llu, holds %#x, quota %llu, reservation %llu",
		  standing->is_head ? "the head" : "a snapshot", &standing->volume,
		  standing->created, standing->holds, standing->quota, standing->reservation);
}

void check_volume_names(const struct call *list)
{
	for (u32 i = 0; i < list->count; i++) {
		const struct nlmsghdr *blob = list->replies[i];
		uuid_t volume = volume_of(blob);
		const char *head = "";

		if (get_number(blob, DELETED))
			continue;
		for (u32 j = 0; j < list->count; j++) {
			const struct nlmsghdr *other = list->replies[j];
			uuid_t others = volume_of(other);

			if (j == i || !uuid_equal(&volume, &others) ||
			    !has_attr(other, VOLUME_USED))
				continue;
			sim_assert(!has_attr(blob, VOLUME_USED),
				   "wrong blob: %s and %s both head one volume",
				   get_text(blob, NAME), get_text(other, NAME));
			head = get_text(other, NAME);
		}
		sim_assert(!strcmp(get_text(blob, VOLUME), head),
			   "wrong blob: %s names '%s' as its volume, and not '%s'",
			   get_text(blob, NAME), get_text(blob, VOLUME), head);
	}
}
