// SPDX-License-Identifier: GPL-2.0
/*
 * Records and lists. A record is a netlink nest, kept as the module sent it. So a
 * nested record needs no allocation, and a program can read a field that is newer
 * than this library.
 */
#include <libmnl/libmnl.h>

#include "core/core.h"

struct blobstore_record {
	struct nlattr nest;
};

struct blobstore_list {
	struct blobstore_record **records;
	size_t count;
};

/* The first attribute of that type that lies past @after, which may be NULL. */
static const struct nlattr *find_field(const struct blobstore_record *record, unsigned int field,
				       const void *after)
{
	const struct nlattr *attr;

	if (!record)
		return NULL;
	mnl_attr_for_each_nested(attr, &record->nest)
		if (mnl_attr_get_type(attr) == field && (!after || (const void *)attr > after))
			return attr;
	return NULL;
}

bool blobstore_has(const struct blobstore_record *record, unsigned int field)
{
	return find_field(record, field, NULL);
}

const void *blobstore_bytes(const struct blobstore_record *record, unsigned int field,
			    size_t *length)
{
	const struct nlattr *attr = find_field(record, field, NULL);

	*length = attr ? mnl_attr_get_payload_len(attr) : 0;
	return attr ? mnl_attr_get_payload(attr) : NULL;
}

uint64_t blobstore_number(const struct blobstore_record *record, unsigned int field)
{
	const struct nlattr *attr = find_field(record, field, NULL);

	switch (attr ? mnl_attr_get_payload_len(attr) : 0) {
	case sizeof(uint8_t):
		return mnl_attr_get_u8(attr);
	case sizeof(uint32_t):
		return mnl_attr_get_u32(attr);
	case sizeof(uint64_t):
		return mnl_attr_get_u64(attr);
	default:
		return 0;
	}
}

const char *blobstore_text(const struct blobstore_record *record, unsigned int field)
{
	size_t length;
	const char *text = blobstore_bytes(record, field, &length);

	return length && !text[length - 1] ? text : NULL;
}

const char *blobstore_next_text(const struct blobstore_record *record, unsigned int field,
				const char *previous)
{
	const struct nlattr *attr = find_field(record, field, previous);

	while (attr && mnl_attr_validate(attr, MNL_TYPE_NUL_STRING))
		attr = find_field(record, field, attr);
	return attr ? mnl_attr_get_str(attr) : NULL;
}

const unsigned char *blobstore_uuid(const struct blobstore_record *record)
{
	size_t length;
	const unsigned char *uuid = blobstore_bytes(record, BLOBSTORE_A_UUID, &length);

	return length == 16 ? uuid : NULL;
}

const struct blobstore_record *blobstore_nest(const struct blobstore_record *record,
					      unsigned int field,
					      const struct blobstore_record *previous)
{
	return (const struct blobstore_record *)find_field(record, field, previous);
}

void blobstore_record_free(struct blobstore_record *record)
{
	free(record);
}

static struct blobstore_record *new_record(const void *payload, size_t length)
{
	struct blobstore_record *record;

	if (length > UINT16_MAX - sizeof(*record))
		return NULL;
	record = malloc(sizeof(*record) + length);
	if (!record)
		return NULL;
	record->nest = (struct nlattr){ .nla_len = sizeof(*record) + length };
	if (length)
		memcpy(record + 1, payload, length);
	return record;
}

struct blobstore_record *bsl_record_copy(const struct bsc_msg *msg)
{
	return new_record(msg->payload, msg->length);
}

void bsl_record_parse(struct bsc_msg *msg, const struct blobstore_record *record)
{
	bsc_parse(msg, record + 1, mnl_attr_get_payload_len(&record->nest));
}

size_t blobstore_list_count(const struct blobstore_list *list)
{
	return list ? list->count : 0;
}

const struct blobstore_record *blobstore_list_at(const struct blobstore_list *list, size_t index)
{
	return index < blobstore_list_count(list) ? list->records[index] : NULL;
}

static int compare_names(const void *left, const void *right)
{
	static const enum blobstore_attr keys[] = {
		BLOBSTORE_A_STORE, BLOBSTORE_A_NAME, BLOBSTORE_A_EXTERNAL_ID
	};
	const struct blobstore_record *a = *(struct blobstore_record *const *)left;
	const struct blobstore_record *b = *(struct blobstore_record *const *)right;
	int order = 0;

	for (size_t i = 0; i < ARRAY_SIZE(keys) && !order; i++)
		order = strverscmp(blobstore_text(a, keys[i]) ?: "",
				   blobstore_text(b, keys[i]) ?: "");
	return order;
}

void blobstore_list_sort(struct blobstore_list *list)
{
	if (blobstore_list_count(list))
		qsort(list->records, list->count, sizeof(*list->records), compare_names);
}

static int compare_dates(const void *left, const void *right)
{
	u64 a = blobstore_number(*(struct blobstore_record *const *)left, BLOBSTORE_A_CREATED);
	u64 b = blobstore_number(*(struct blobstore_record *const *)right, BLOBSTORE_A_CREATED);

	return (a > b) - (a < b) ?: compare_names(left, right);
}

void blobstore_list_sort_by_date(struct blobstore_list *list)
{
	if (blobstore_list_count(list))
		qsort(list->records, list->count, sizeof(*list->records), compare_dates);
}

void bsl_list_move_first(struct blobstore_list *list, size_t index)
{
	struct blobstore_record *record = list->records[index];

	memmove(list->records + 1, list->records, index * sizeof(*list->records));
	list->records[0] = record;
}

void blobstore_list_free(struct blobstore_list *list)
{
	if (!list)
		return;
	for (size_t i = 0; i < list->count; i++)
		free(list->records[i]);
	free(list->records);
	free(list);
}

/* The array doubles whenever its length reaches a power of two. */
static bool make_room(struct blobstore_list *list)
{
	void *larger;

	if (list->count & (list->count - 1))
		return true;
	larger = reallocarray(list->records, 2 * list->count + 1, sizeof(*list->records));
	if (larger)
		list->records = larger;
	return larger;
}

bool bsl_list_add(struct blobstore_list **list, struct blobstore_record *record)
{
	if (!*list)
		*list = calloc(1, sizeof(**list));
	if (!record || !*list || !make_room(*list)) {
		free(record);
		return false;
	}
	(*list)->records[(*list)->count++] = record;
	return true;
}

static int lose_reply(struct blobstore *bs)
{
	return bsl_fail(bs, ENOMEM, BLOBSTORE_CAUSE_REPLY_LOST,
			"the command was carried out, but there is no memory for its result");
}

int bsl_give_record(struct blobstore *bs, int status, struct bsc_reply *reply,
		    struct blobstore_record **result)
{
	if (result) {
		*result = status ? NULL : bsl_record_copy(reply->msg[0]);
		if (!status && !*result)
			status = lose_reply(bs);
	}
	bsc_reply_free(reply);
	return status;
}

int bsl_give_list(struct blobstore *bs, int status, struct bsc_reply *reply,
		  struct blobstore_list **result)
{
	struct blobstore_list *list = NULL;

	for (size_t i = 0; result && !status && i < reply->count; i++) {
		if (bsl_list_add(&list, bsl_record_copy(reply->msg[i])))
			continue;
		blobstore_list_free(list);
		list = NULL;
		status = lose_reply(bs);
	}
	if (result)
		*result = list;
	bsc_reply_free(reply);
	return status;
}

int bsl_give_draft(struct blobstore *bs, struct bsc *draft, struct blobstore_record **result)
{
	if (result)
		*result = draft->build_error ? NULL : new_record(draft->request, draft->length);
	bsc_close(draft);
	return result && !*result ? lose_reply(bs) : BLOBSTORE_OK;
}
