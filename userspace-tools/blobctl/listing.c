// SPDX-License-Identifier: GPL-2.0
/*
 * Arranging blobs as volumes. The module knows each blob's parent, by which a disk
 * descends from all of its snapshots. People think the other way round: a volume has
 * snapshots, and those have clones.
 *
 * A store may hold 10,000 blobs, so each step is one pass or one sort.
 */
#include <stdlib.h>
#include <string.h>

#include "listing.h"
#include "report.h"

#define UUID_BYTES 16

enum node_type {
	NODE_BLOB,
	NODE_EXTERNAL,
	NODE_VOLUME,	/* stands for a volume's blob that is absent; @record is a snapshot */
};

struct node {
	enum node_type type;
	const struct blobstore_record *record;
	const char *store;
	uint64_t id;			/* 0 for an external parent */
	const char *external;		/* the id of that, or else "" */
	const unsigned char *volume;
	uint64_t created;
	struct node *parent;		/* what it reads from */
	struct node *root;		/* of a volume's blob: the last ancestor in that volume */
	struct node *above, *first_child, *last_child, *next_sibling;	/* in the tree */
	bool in_volume;			/* it is a snapshot, and hangs from its volume */
	bool shown;
};

struct forest {
	const struct listing *listing;
	struct node *nodes;
	size_t nr_blobs, count;
	struct node **sorted;
	struct json_object *rows;
	long *parents;
};

static int compare_numbers(uint64_t a, uint64_t b)
{
	return (a > b) - (a < b);
}

static int compare_ids(const void *left, const void *right)
{
	const struct node *a = *(struct node *const *)left, *b = *(struct node *const *)right;

	return compare_numbers(a->id, b->id) ?: strcmp(a->store, b->store) ?:
	       strcmp(a->external, b->external);
}

/* Copies of a store share their UUIDs, and so may a volume and its backup. */
static int compare_volumes(const struct node *a, const struct node *b)
{
	return memcmp(a->volume, b->volume, UUID_BYTES) ?: strcmp(a->store, b->store);
}

static int compare_members(const void *left, const void *right)
{
	const struct node *a = *(struct node *const *)left, *b = *(struct node *const *)right;

	return compare_volumes(a, b) ?: compare_numbers(a->created, b->created) ?:
	       (a > b) - (a < b);
}

static struct node *add_node(struct forest *forest, enum node_type type,
			     const struct blobstore_record *record)
{
	struct node *node = &forest->nodes[forest->count++];

	*node = (struct node){
		.type = type, .record = record, .root = node, .volume = volume_uuid(record),
		.store = blobstore_text(record, BLOBSTORE_A_STORE) ?: "",
		.id = blobstore_number(record, BLOBSTORE_A_ID),
		.created = blobstore_number(record, BLOBSTORE_A_CREATED),
		.external = "",
	};
	if (type == NODE_EXTERNAL)
		node->external = blobstore_text(record, BLOBSTORE_A_EXTERNAL_ID) ?: "";
	return node;
}

static void find_parents(struct forest *forest)
{
	struct node **by_id = forest->sorted, **found, key, *wanted = &key;

	for (size_t i = 0; i < forest->count; i++)
		by_id[i] = &forest->nodes[i];
	qsort(by_id, forest->count, sizeof(*by_id), compare_ids);
	for (struct node *node = forest->nodes; node < forest->nodes + forest->nr_blobs; node++) {
		const struct blobstore_record *blob = node->record, *link;

		link = blobstore_nest(blob, BLOBSTORE_A_PARENT, NULL);
		key.store = node->store;
		key.id = blobstore_number(link, BLOBSTORE_A_ID);
		key.external = link ? "" : blobstore_text(blob, BLOBSTORE_A_EXTERNAL_ID);
		found = key.external ?
			bsearch(&wanted, by_id, forest->count, sizeof(*by_id), compare_ids) : NULL;
		node->parent = found ? *found : NULL;
	}
}

static void hang(struct node *node, struct node *above)
{
	if (above->last_child)
		above->last_child->next_sibling = node;
	else
		above->first_child = node;
	above->last_child = node;
}

/* @limit ends a cycle, which a dump shows if ids were reused while it ran. */
static struct node *find_root(struct node *node, size_t limit)
{
	while (limit-- && node->parent && node->parent->volume &&
	       !compare_volumes(node, node->parent))
		node = node->parent;
	return node;
}

static struct node *find_head(struct forest *forest, struct node **members, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (blobstore_has(members[i]->record, BLOBSTORE_A_VOLUME_USED) &&
		    !blobstore_number(members[i]->record, BLOBSTORE_A_DELETED))
			return members[i];
	for (size_t i = count; i--;)
		if (blobstore_text(members[i]->record, BLOBSTORE_A_VOLUME))
			return add_node(forest, NODE_VOLUME, members[i]->record);
	return count > 1 ? add_node(forest, NODE_VOLUME, members[0]->record) : NULL;
}

/* @members are oldest first. One that is alone in a volume with no name stands for it. */
static void gather_volume(struct forest *forest, struct node **members, size_t count)
{
	struct node *head = find_head(forest, members, count);

	if (!head)
		return;
	head->root = find_root(head->type == NODE_BLOB ? head : members[0], count);
	head->above = head->root->parent;
	for (size_t i = 0; i < count; i++) {
		if (members[i] == head)
			continue;
		members[i]->above = head;
		members[i]->in_volume = true;
		hang(members[i], head);
	}
}

static void gather_volumes(struct forest *forest)
{
	struct node **members = forest->sorted;
	size_t count = 0, end;

	for (struct node *node = forest->nodes; node < forest->nodes + forest->nr_blobs; node++)
		if (node->volume)
			members[count++] = node;
	qsort(members, count, sizeof(*members), compare_members);
	for (size_t start = 0; start < count; start = end) {
		for (end = start + 1; end < count; end++)
			if (compare_volumes(members[start], members[end]))
				break;
		gather_volume(forest, members + start, end - start);
	}
}

static struct json_object *node_json(const struct listing *listing, const struct node *node)
{
	const struct blobstore_record *record = node->record;
	struct json_object *row;

	if (node->type == NODE_BLOB) {
		row = listing->xattrs ? full_blob_json(record) : blob_json(record);
		add_text(row, "kind", blob_kind(record, node->root->record));
	} else if (node->type == NODE_EXTERNAL) {
		row = external_json(record);
		add_text(row, "name", blobstore_text(record, BLOBSTORE_A_PATH) ?: node->external);
		add_text(row, "external", node->external);
		add_text(row, "kind", "parent");
	} else {
		row = new_object();
		add_text(row, "store", node->store);
		add_text(row, "name", blobstore_text(record, BLOBSTORE_A_VOLUME) ?: "(unnamed)");
		add_text(row, "volume_uuid", uuid_text(node->volume).text);
		add_text(row, "kind", "absent");
	}
	return row;
}

static void add_subtree(struct forest *forest, struct node *node, long above)
{
	long row = json_object_array_length(forest->rows);

	if (node->shown)
		return;
	node->shown = true;
	forest->parents[row] = above;
	json_object_array_add(forest->rows, node_json(forest->listing, node));
	for (struct node *child = node->first_child; child; child = child->next_sibling)
		add_subtree(forest, child, row);
}

static void add_tree(struct forest *forest)
{
	struct node *node, *end = forest->nodes + forest->count;

	for (node = forest->nodes; node < end; node++)
		if (!node->in_volume && node->above)
			hang(node, node->above);
	for (node = forest->nodes; node < end; node++)
		if (!node->above &&
		    (node->type != NODE_EXTERNAL || node->first_child ||
		     !forest->listing->one_volume))
			add_subtree(forest, node, -1);
	/* What is left is a cycle: a volume that was rolled back to a snapshot of its clone. */
	for (node = forest->nodes; node < end; node++)
		if (node->above && !node->in_volume)
			add_subtree(forest, node, -1);
}

struct json_object *listing_rows(const struct listing *listing, long **parents)
{
	size_t nr_blobs = blobstore_list_count(listing->blobs);
	size_t room = 2 * nr_blobs + blobstore_list_count(listing->externals) + 1;
	struct forest forest = {
		.listing = listing, .nr_blobs = nr_blobs, .rows = new_array(),
		.nodes = must(calloc(room, sizeof(*forest.nodes))),
		.sorted = must(calloc(room, sizeof(*forest.sorted))),
		.parents = must(calloc(room, sizeof(*forest.parents))),
	};

	for (size_t i = 0; i < nr_blobs; i++)
		add_node(&forest, NODE_BLOB, blobstore_list_at(listing->blobs, i));
	for (size_t i = 0; i < blobstore_list_count(listing->externals); i++)
		add_node(&forest, NODE_EXTERNAL, blobstore_list_at(listing->externals, i));
	find_parents(&forest);
	for (size_t i = 0; i < nr_blobs; i++)
		forest.nodes[i].above = forest.nodes[i].parent;
	if (!listing->json)
		gather_volumes(&forest);
	if (listing->tree)
		add_tree(&forest);
	else
		for (size_t i = 0; i < nr_blobs; i++)
			json_object_array_add(forest.rows, node_json(listing, &forest.nodes[i]));
	free(forest.sorted);
	free(forest.nodes);
	*parents = forest.parents;
	return forest.rows;
}
