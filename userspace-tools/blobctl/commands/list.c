// SPDX-License-Identifier: GPL-2.0
/* stores, list, info and path. */
#include <stdlib.h>
#include <string.h>

#include "report.h"

static int run_stores(const struct args *args)
{
	struct blobstore_list *stores;
	int status = checked(blobstore_list_stores(library(), NULL, &stores));

	return print_list(args, status, stores, store_json);
}

COMMAND(run_stores, .name = "stores", .group = GROUP_LOOKING, .columns = store_columns,
	.summary = "List the attached stores, and how full they are",
	.example = "blobctl stores\nblobctl stores --bytes --noheadings -o name,free");

/* A blob, or an external parent, which stands at the root of its clones. */
struct node {
	const struct blobstore_record *record;
	struct node *parent, *first_child, *next_sibling;
	bool shown;
};

static int compare_text(const struct blobstore_record *a, const struct blobstore_record *b,
			enum blobstore_attr attr)
{
	return strcmp(blobstore_text(a, attr) ?: "", blobstore_text(b, attr) ?: "");
}

static bool is_parent(const struct blobstore_record *record, const struct blobstore_record *blob,
		      uint64_t parent_id)
{
	if (blobstore_number(record, BLOBSTORE_A_ID) != parent_id ||
	    compare_text(record, blob, BLOBSTORE_A_STORE))
		return false;
	return parent_id || !compare_text(record, blob, BLOBSTORE_A_EXTERNAL_ID);
}

static int compare_ids(const void *left, const void *right)
{
	uint64_t a = blobstore_number((*(struct node *const *)left)->record, BLOBSTORE_A_ID);
	uint64_t b = blobstore_number((*(struct node *const *)right)->record, BLOBSTORE_A_ID);

	return (a > b) - (a < b);
}

/* @by_id is sorted. External parents have no id, and so come first. */
static struct node *find_parent(struct node **by_id, size_t count,
				const struct blobstore_record *blob)
{
	const struct blobstore_record *parent = blobstore_nest(blob, BLOBSTORE_A_PARENT, NULL);
	size_t low = 0, high = count;
	uint64_t id;

	if (!parent && !blobstore_has(blob, BLOBSTORE_A_EXTERNAL_ID))
		return NULL;
	id = blobstore_number(parent, BLOBSTORE_A_ID);
	while (low < high) {
		size_t middle = (low + high) / 2;

		if (blobstore_number(by_id[middle]->record, BLOBSTORE_A_ID) < id)
			low = middle + 1;
		else
			high = middle;
	}
	for (; low < count && blobstore_number(by_id[low]->record, BLOBSTORE_A_ID) == id; low++)
		if (is_parent(by_id[low]->record, blob, id))
			return by_id[low];
	return NULL;
}

static void link_nodes(struct node *nodes, size_t count)
{
	struct node **by_id = must(calloc(count + 1, sizeof(*by_id)));

	for (size_t i = 0; i < count; i++)
		by_id[i] = &nodes[i];
	qsort(by_id, count, sizeof(*by_id), compare_ids);
	/* Backwards, so that siblings end up in the order of @nodes. */
	for (struct node *node = nodes + count; node != nodes;) {
		if (!is_blob((--node)->record))
			continue;
		node->parent = find_parent(by_id, count, node->record);
		if (node->parent) {
			node->next_sibling = node->parent->first_child;
			node->parent->first_child = node;
		}
	}
	free(by_id);
}

static struct json_object *node_json(const struct blobstore_record *record)
{
	struct json_object *row;

	if (is_blob(record))
		return blob_json(record);
	row = external_json(record);
	add_text(row, "name", blobstore_text(record, BLOBSTORE_A_EXTERNAL_ID));
	add_text(row, "device", blobstore_text(record, BLOBSTORE_A_PATH));
	add_text(row, "kind", "parent");
	return row;
}

/* It recurses as deep as a chain goes, which is BLOBSTORE_CHAIN_MAX. */
static void add_subtree(struct node *node, long above, struct json_object *rows, long *parents)
{
	long row = json_object_array_length(rows);

	if (node->shown)
		return;
	node->shown = true;
	parents[row] = above;
	json_object_array_add(rows, node_json(node->record));
	for (struct node *child = node->first_child; child; child = child->next_sibling)
		add_subtree(child, row, rows, parents);
}

static int print_lineage(const struct args *args, const struct blobstore_list *blobs,
			 const struct blobstore_list *externals)
{
	size_t nr_blobs = blobstore_list_count(blobs);
	size_t count = nr_blobs + blobstore_list_count(externals);
	struct node *nodes = must(calloc(count + 1, sizeof(*nodes)));
	long *parents = must(calloc(count + 1, sizeof(*parents)));
	struct json_object *rows = new_array();
	int status;

	for (size_t i = 0; i < count; i++)
		nodes[i].record = i < nr_blobs ? blobstore_list_at(blobs, i) :
						 blobstore_list_at(externals, i - nr_blobs);
	link_nodes(nodes, count);
	for (size_t i = 0; i < count; i++)
		if (!nodes[i].parent)
			add_subtree(&nodes[i], -1, rows, parents);
	/* What is left is a cycle, which a dump shows if ids were reused while it ran. */
	for (size_t i = 0; i < count; i++)
		add_subtree(&nodes[i], -1, rows, parents);
	status = print_tree(args, rows, parents);
	free(parents);
	free(nodes);
	return status;
}

static int run_list(const struct args *args)
{
	struct blobstore_list *blobs, *externals = NULL;
	int status = checked(blobstore_list_blobs(library(), args->argv[0], &blobs));

	if (!opt_flag(args, "tree"))
		return print_list(args, status, blobs, blob_json);
	/* JSON stays an array of blobs, each after its parent. */
	if (!status && !opt_flag(args, "json"))
		status = checked(blobstore_list_externals(library(), args->argv[0], &externals));
	blobstore_list_sort(blobs);
	status = status ?: print_lineage(args, blobs, externals);
	blobstore_list_free(blobs);
	blobstore_list_free(externals);
	return status;
}

COMMAND(run_list, .name = "list", .group = GROUP_LOOKING, .usage = "[STORE]", .max_args = 1,
	.columns = blob_columns, .summary = "List blobs, as a table or a tree",
	.details = "WRITTEN is the data that a blob holds itself, and CLUSTERS the space that it\n"
		   "owns, rounded up. RECLAIMABLE is the space that deleting it would free.",
	.options = (const struct opt[]){
		{ "tree", NULL, "show each blob under its parent", 't' },
		{}
	},
	.example = "blobctl list pool --tree\nblobctl list -n -o name,uuid");

static int run_info(const struct args *args)
{
	struct blobstore_record *object;
	int status = checked(blobstore_get(library(), args->argv[0], &object));

	if (status)
		return status;
	if (is_blob(object))
		print_object(args, blob_json(object), blob_columns);
	else
		print_object(args, store_json(object), store_columns);
	blobstore_record_free(object);
	return STATUS_OK;
}

COMMAND(run_info, .name = "info", .group = GROUP_LOOKING, .usage = "STORE|BLOB", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON | CMD_BYTES,
	.summary = "Show everything about a store or a blob",
	.example = "blobctl info pool\nblobctl info /dev/blob3 --json");

static int run_path(const struct args *args)
{
	struct blobstore_record *blob;
	int status = checked(blobstore_get_device(library(), args->argv[0], &blob));

	if (!status)
		print_device(args, blob);
	blobstore_record_free(blob);
	return status;
}

COMMAND(run_path, .name = "path", .group = GROUP_LOOKING, .usage = "BLOB", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON, .summary = "Print the device of a blob",
	.example = "blobctl path pool/vm1");
