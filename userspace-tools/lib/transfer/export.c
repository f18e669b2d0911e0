// SPDX-License-Identifier: GPL-2.0
/* Writing an archive. */
#include <uuid/uuid.h>

#include "blobmap/blobmap.h"
#include "transfer/transfer.h"

struct export {
	struct pipeline pipeline;
	struct source *source;
	struct bsa_manifest manifest;
	struct blobmap_builder *builder;
	u64 seed;
	u64 segment;
	struct bsa_extent table[BSA_TABLE_EXTENTS];	/* what is left to read of the segment */
	int entry, entries;
};

static int gather_xattrs(struct export *export)
{
	struct bsa_manifest *manifest = &export->manifest;
	const char *name = export->source->name;
	struct bsc_reply reply;
	size_t bytes = 0;
	u8 *all = NULL;
	int status;

	put_same_blob(request_dump(BLOBSTORE_CMD_XATTR_GET), BLOBSTORE_A_BLOB,
		      export->source->blob.msg[0]);
	status = submit(name, &reply);
	for (size_t i = 0; i < reply.count; i++) {
		struct bsa_xattr xattr = { .key = bsc_str(reply.msg[i], BLOBSTORE_A_KEY) };
		size_t length = 0;

		if (!xattr.key || !*xattr.key || !strcmp(xattr.key, BLOBSTORE_IDENTITY_KEY))
			continue;
		xattr.value = bsc_bytes(reply.msg[i], BLOBSTORE_A_VALUE, &length) ?: "";
		xattr.value_len = length;
		xattr.key_len = strlen(xattr.key);
		all = must(realloc(all, bytes + bsa_xattr_put(NULL, &xattr)));
		bytes += bsa_xattr_put(all + bytes, &xattr);
	}
	bsc_reply_free(&reply);
	manifest->xattrs = all;
	manifest->xattr_bytes = bytes;
	if (bytes > BSA_XATTRS_MAX)
		return fail(STATUS_FAILURE, "%s: an archive holds at most %s of xattrs", name,
			    human_size(BSA_XATTRS_MAX).text);
	return status;
}

static int describe_base(struct bsa_manifest *manifest, const struct bsc_msg *base)
{
	int status = get_identity(base, manifest->base);

	manifest->incremental = true;
	snprintf(manifest->base_name, sizeof(manifest->base_name), "%s",
		 bsc_str(base, BLOBSTORE_A_NAME) ?: "");
	if (!status && uuid_is_null(manifest->base))
		return fail(STATUS_FAILURE, "%s: has no UUID for an import to find it by; %s",
			    object_name(base).text, "export without --since");
	return status;
}

static int describe(struct export *export)
{
	struct bsa_manifest *manifest = &export->manifest;
	const struct source *source = export->source;
	const struct bsc_msg *blob = source->blob.msg[0];
	int status = STATUS_OK;

	uuid_copy(manifest->identity, source->identity);
	if (uuid_is_null(manifest->identity))
		uuid_generate_random(manifest->identity);
	manifest->size = bsc_u64(blob, BLOBSTORE_A_SIZE);
	manifest->block_size = bsc_u32(blob, BLOBSTORE_A_BLOCK_SIZE);
	manifest->data_bytes = source->data_bytes;
	manifest->segments = bsf_ceil(source->nr_extents, BSA_TABLE_EXTENTS);
	if (source->base.count)
		status = describe_base(manifest, source->base.msg[0]);
	return status ?: gather_xattrs(export);
}

static int declare_segment(struct export *export)
{
	int count = source_extents(export->source, export->table, BSA_TABLE_EXTENTS);
	u64 bytes = 0;

	if (count < 0)
		return count;
	for (int i = 0; i < count; i++)
		if (export->table[i].position)
			bytes += export->table[i].length;
	return blobmap_builder_declare(export->builder, BSA_PAGE) ?:
	       blobmap_builder_declare(export->builder, bytes);
}

/* The index and the manifest. */
static int write_head(struct export *export, int fd)
{
	size_t length = bsa_manifest_length(&export->manifest);
	void *value = must(malloc(length));
	int err;

	export->seed = bsa_manifest_encode(&export->manifest, value);
	err = blobmap_builder_new(&export->builder, fd, 0, bsa_values(&export->manifest));
	err = err ?: blobmap_builder_declare(export->builder, length);
	for (u64 i = 0; i < export->manifest.segments && !err; i++)
		err = declare_segment(export);
	rewind(export->source->extents);
	err = err ?: blobmap_builder_declare(export->builder, BSA_PAGE - BSA_TRAILER);
	err = err ?: blobmap_builder_write(export->builder, value, length);
	free(value);
	return err;
}

static int write_tail(struct export *export)
{
	u8 page[BSA_PAGE];

	bsa_tail_encode(page);
	return blobmap_builder_write(export->builder, page, BSA_PAGE - BSA_TRAILER) ?:
	       blobmap_builder_finish(export->builder);
}

static int start_segment(struct export *export, struct batch *batch)
{
	int count = source_extents(export->source, export->table, BSA_TABLE_EXTENTS);

	if (count < 0)
		return count;
	bsa_table_encode(export->seed, export->segment++, export->table, count,
			 batch->buffer + batch->used);
	batch->used += BSA_PAGE;
	export->entry = 0;
	export->entries = count;
	return 0;
}

/* The batch's buffer becomes the next bytes of the file, tables and all. */
static int fill(struct pipeline *pipeline, struct batch *batch)
{
	struct export *export = container_of(pipeline, struct export, pipeline);
	int err = 0;

	while (!err && !batch_is_full(batch)) {
		struct bsa_extent *extent = &export->table[export->entry];

		if (export->entry == export->entries) {
			if (export->segment == export->manifest.segments)
				break;
			err = start_segment(export, batch);
		} else if (!extent->position || !extent->length) {
			export->entry++;
		} else {
			u64 taken = batch_add(batch, extent->offset, extent->length, false)->length;

			extent->offset += taken;
			extent->length -= taken;
		}
	}
	return err ?: device_read(&export->source->device, batch);
}

static int drain(struct pipeline *pipeline, const struct batch *batch)
{
	struct export *export = container_of(pipeline, struct export, pipeline);

	return blobmap_builder_write(export->builder, batch->buffer, batch->used);
}

static int write_archive(struct export *export, struct output *output)
{
	int err = write_head(export, output->fd), status;

	export->pipeline.total = export->manifest.data_bytes + export->manifest.segments * BSA_PAGE;
	if (!err && !pipeline_run(&export->pipeline))
		return fail_export(&export->pipeline, export->source, output);
	status = err ? STATUS_OK : source_confirm(export->source);
	if (status)
		return status;
	err = err ?: write_tail(export);
	return err ? fail_errno(err, "%s", output->name) : STATUS_OK;
}

int export_archive(struct source *source, struct output *output)
{
	struct export export = {
		.pipeline = { .fill = fill, .drain = drain, .label = source->name },
		.source = source,
	};
	int status = describe(&export) ?: write_archive(&export, output);

	blobmap_builder_free(export.builder);
	free((void *)export.manifest.xattrs);
	return status;
}
