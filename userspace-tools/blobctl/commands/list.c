// SPDX-License-Identifier: GPL-2.0
/* stores, list, info and path. */
#include <stdlib.h>
#include <string.h>

#include "blobctl/report.h"

static int run_stores(const struct args *args)
{
	return print_dump(args, BLOBSTORE_CMD_STORE_GET, store_json);
}

COMMAND(run_stores, .name = "stores", .group = GROUP_LOOKING, .columns = store_columns,
	.summary = "List the attached stores, and how full they are",
	.example = "blobctl stores\nblobctl stores --bytes --noheadings -o name,free");

/* A blob, or an external parent, which stands at the root of its clones. */
struct node {
	const struct bsc_msg *msg;
	struct node *parent, *first_child, *next_sibling;
	bool shown;
};

static int compare_text(const struct bsc_msg *a, const struct bsc_msg *b, enum blobstore_attr attr)
{
	return strcmp(bsc_str(a, attr) ?: "", bsc_str(b, attr) ?: "");
}

static bool is_parent(const struct bsc_msg *msg, const struct bsc_msg *blob, uint64_t parent_id)
{
	if (bsc_u64(msg, BLOBSTORE_A_ID) != parent_id || compare_text(msg, blob, BLOBSTORE_A_STORE))
		return false;
	return parent_id || !compare_text(msg, blob, BLOBSTORE_A_EXTERNAL_ID);
}

static int compare_ids(const void *left, const void *right)
{
	uint64_t a = bsc_u64((*(struct node *const *)left)->msg, BLOBSTORE_A_ID);
	uint64_t b = bsc_u64((*(struct node *const *)right)->msg, BLOBSTORE_A_ID);

	return (a > b) - (a < b);
}

/* @by_id is sorted. External parents have no id, and so come first. */
static struct node *find_parent(struct node **by_id, size_t count, const struct bsc_msg *blob)
{
	size_t low = 0, high = count;
	struct bsc_msg parent;
	uint64_t id;

	if (!bsc_nest(blob, BLOBSTORE_A_PARENT, &parent) && !bsc_has(blob, BLOBSTORE_A_EXTERNAL_ID))
		return NULL;
	id = bsc_u64(&parent, BLOBSTORE_A_ID);
	while (low < high) {
		size_t middle = (low + high) / 2;

		if (bsc_u64(by_id[middle]->msg, BLOBSTORE_A_ID) < id)
			low = middle + 1;
		else
			high = middle;
	}
	for (; low < count && bsc_u64(by_id[low]->msg, BLOBSTORE_A_ID) == id; low++)
		if (is_parent(by_id[low]->msg, blob, id))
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
		if (!is_blob((--node)->msg))
			continue;
		node->parent = find_parent(by_id, count, node->msg);
		if (node->parent) {
			node->next_sibling = node->parent->first_child;
			node->parent->first_child = node;
		}
	}
	free(by_id);
}

static struct json_object *node_json(const struct bsc_msg *msg)
{
	struct json_object *row;

	if (is_blob(msg))
		return blob_json(msg);
	row = external_json(msg);
	add_text(row, "name", bsc_str(msg, BLOBSTORE_A_EXTERNAL_ID));
	add_text(row, "device", bsc_str(msg, BLOBSTORE_A_PATH));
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
	json_object_array_add(rows, node_json(node->msg));
	for (struct node *child = node->first_child; child; child = child->next_sibling)
		add_subtree(child, row, rows, parents);
}

static int print_lineage(const struct args *args, const struct bsc_reply *blobs,
			 const struct bsc_reply *externals)
{
	size_t count = blobs->count + externals->count;
	struct node *nodes = must(calloc(count + 1, sizeof(*nodes)));
	long *parents = must(calloc(count + 1, sizeof(*parents)));
	struct json_object *rows = new_array();
	int status;

	for (size_t i = 0; i < count; i++)
		nodes[i].msg = i < blobs->count ? blobs->msg[i] : externals->msg[i - blobs->count];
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
	struct bsc_reply blobs, externals = {};
	int status;

	if (!opt_flag(args, "tree"))
		return print_dump(args, BLOBSTORE_CMD_BLOB_GET, blob_json);
	status = dump_store(BLOBSTORE_CMD_BLOB_GET, args->argv[0], &blobs);
	/* JSON stays an array of blobs, each after its parent. */
	if (!status && !opt_flag(args, "json"))
		status = dump_store(BLOBSTORE_CMD_EXTERNAL_GET, args->argv[0], &externals);
	sort_by_name(&blobs);
	status = status ?: print_lineage(args, &blobs, &externals);
	bsc_reply_free(&blobs);
	bsc_reply_free(&externals);
	return status;
}

COMMAND(run_list, .name = "list", .group = GROUP_LOOKING, .usage = "[STORE]", .max_args = 1,
	.columns = blob_columns, .summary = "List blobs, as a table or a tree",
	.details = "WRITTEN is the data in the clusters that a blob owns. RECLAIMABLE is the\n"
		   "space that deleting it would free.",
	.options = (const struct opt[]){
		{ "tree", NULL, "show each blob under its parent", 't' },
		{}
	},
	.example = "blobctl list pool --tree\nblobctl list -n -o name,uuid");

static int run_info(const struct args *args)
{
	struct bsc_reply reply;
	int status = get_store_or_blob(args->argv[0], &reply);

	if (status)
		return status;
	if (is_blob(reply.msg[0]))
		print_object(args, blob_json(reply.msg[0]), blob_columns);
	else
		print_object(args, store_json(reply.msg[0]), store_columns);
	bsc_reply_free(&reply);
	return STATUS_OK;
}

COMMAND(run_info, .name = "info", .group = GROUP_LOOKING, .usage = "STORE|BLOB", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON | CMD_BYTES,
	.summary = "Show everything about a store or a blob",
	.example = "blobctl info pool\nblobctl info /dev/blob3 --json");

static int run_path(const struct args *args)
{
	struct bsc_reply reply;
	int status = get_blob(args->argv[0], NULL, &reply);

	if (status)
		return status;
	if (bsc_str(reply.msg[0], BLOBSTORE_A_PATH))
		print_device(args, reply.msg[0]);
	else
		status = fail_no_device(args->argv[0], reply.msg[0]);
	bsc_reply_free(&reply);
	return status;
}

COMMAND(run_path, .name = "path", .group = GROUP_LOOKING, .usage = "BLOB", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON, .summary = "Print the device of a blob",
	.example = "blobctl path pool/vm1");
