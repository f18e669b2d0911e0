// SPDX-License-Identifier: GPL-2.0
/*
 * Whether an external parent is a raw image or an archive. A guest can write any
 * header to its raw disk, so the content has a say only in what the store has
 * never seen, and only if the administrator names no format.
 */
#include "backing/archive.h"
#include "format/archive.h"
#include "format/foreign.h"

#define SAY_RAW	"if it is a raw disk, give --format raw"

static const char *format_name(enum bs_parent_format format)
{
	return format == BS_PARENT_ARCHIVE ? "archive" : "raw";
}

enum bs_parent_format bs_external_format(const struct bs_external *external)
{
	if (external->present)
		return external->archive ? BS_PARENT_ARCHIVE : BS_PARENT_RAW;
	if (!external->record.place)
		return BS_PARENT_UNNAMED;
	return external->record.kind == BSF_EXTERNAL_ARCHIVE ? BS_PARENT_ARCHIVE : BS_PARENT_RAW;
}

static int read_as(struct bs_external *found, enum bs_parent_format format,
		   struct bs_report *report)
{
	int err;

	if (format == BS_PARENT_RAW)
		return bs_source_fingerprint(found, report);
	err = bs_archive_open(found, report);
	if (!err && !found->archive)
		return bs_fail(report, -EMEDIUMTYPE, "%s: not an archive; " SAY_RAW, found->path);
	return err;
}

/* A file is refused. A device is more likely a guest's disk, and is taken as it is. */
static int doubt(struct bs_external *found, const char *what, const char *remedy,
		 struct bs_report *report)
{
	if (found->file)
		return bs_fail(report, -EMEDIUMTYPE,
			       "%.200s: looks like %s; " SAY_RAW ", and otherwise %s", found->path,
			       what, remedy);
	bs_note(report, "%.200s: looks like %s, but is read as a raw disk; --format raw says so",
		found->path, what);
	return 0;
}

static int doubt_container(struct bs_external *found, const struct bsf_container *kind,
			   struct bs_report *report)
{
	char remedy[80] = "unpack it first";

	if (kind->qemu_format)
		snprintf(remedy, sizeof(remedy), "convert it with 'qemu-img convert -f %s -O raw'",
			 kind->qemu_format);
	else if (kind->unpack)
		snprintf(remedy, sizeof(remedy), "unpack it with '%s'", kind->unpack);
	return doubt(found, kind->name, remedy, report);
}

static int read_page(struct bs_external *found, u64 offset, void *page)
{
	struct kvec vec = { page, BSA_PAGE };
	struct iov_iter to;

	iov_iter_kvec(&to, ITER_DEST, &vec, 1, BSA_PAGE);
	return bs_source_read(found, offset, &to);
}

/* For a source that is about to be read as raw, though nobody has said that it is. */
static int check_looks_raw(struct bs_external *found, struct bs_report *report)
{
	u64 footer = found->source_size - min_t(u64, found->source_size, BSF_CONTAINER_FOOTER);
	u8 *head = kmalloc(2 * BSA_PAGE, GFP_KERNEL), *tail;
	const struct bsf_container *kind;
	int err;

	if (!head)
		return -ENOMEM;
	tail = head + BSA_PAGE;
	err = read_page(found, 0, head) ?: read_page(found, footer, tail);
	if (err) {
		bs_fail(report, err, "%s: cannot be read (%pe)", found->path, ERR_PTR(err));
		goto out;
	}
	kind = bsf_container_by_head(head, BSA_PAGE) ?: bsf_container_by_footer(tail);
	if (kind)
		err = doubt_container(found, kind, report);
	else if (bsa_is_head(head))
		err = doubt(found, "an archive", "--format archive", report);
out:
	kfree(head);
	return err;
}

static int guess(struct bs_external *found, struct bs_report *report)
{
	int err = bs_archive_open(found, report);

	if (report && (err == -EUCLEAN || err == -EOPNOTSUPP))
		strlcat(report->error, "; " SAY_RAW, sizeof(report->error));
	if (err)
		return err;
	if (!found->archive)
		return check_looks_raw(found, report) ?: read_as(found, BS_PARENT_RAW, report);
	if (!found->file)
		bs_note(report,
			"%.200s: this device is taken for an archive, since it begins with one; a guest can write that, so give --format archive or --format raw",
			found->path);
	return 0;
}

/* What the pool reads this device or file as already. If both, raw hides nothing. */
static enum bs_parent_format format_in_use(const struct bs_external *found)
{
	enum bs_parent_format format = BS_PARENT_UNNAMED;
	struct bs_external *other;

	list_for_each_entry(other, &found->pool->externals, node)
		if (format != BS_PARENT_RAW && bs_source_same_object(other, found))
			format = bs_external_format(other);
	return format;
}

int bs_format_choose(struct bs_external *found, enum bs_parent_format named,
		     struct bs_report *report)
{
	enum bs_parent_format format = named ?: format_in_use(found);

	return format ? read_as(found, format, report) : guess(found, report);
}

static bool is_in_place(const struct bs_external *external, const struct bs_external *found)
{
	return external->record.place && !strcmp(external->record.place, found->path);
}

/* A volume can be extended without being written. Clones never see what it has gained. */
static void ignore_growth(const struct bs_external *external, struct bs_external *found)
{
	u64 size = external->present ? external->size : external->record.size;

	if (found->file || !is_in_place(external, found) || !size || found->size <= size)
		return;
	found->source_size = size;
	found->size = size;
}

int bs_format_recall(const struct bs_external *external, struct bs_external *found,
		     enum bs_parent_format named, bool force, struct bs_report *report)
{
	enum bs_parent_format recorded = bs_external_format(external);
	/* SPDK records no format, and reads every parent as raw. */
	enum bs_parent_format format = named ?: recorded ?: BS_PARENT_RAW;
	int err;

	if (recorded && format != recorded && !force)
		return bs_fail(report, -EMEDIUMTYPE,
			       "%.200s: the format of the external parent %.64s is %s, not %s; leave out --format",
			       found->path, external->name, format_name(recorded),
			       format_name(format));
	if (recorded == BS_PARENT_RAW && !force)
		ignore_growth(external, found);
	err = read_as(found, format, report);
	if (err || named || format != BS_PARENT_RAW)
		return err;
	if (recorded && (!force || is_in_place(external, found) ||
			 found->fingerprint == external->record.fingerprint))
		return 0;
	/* Nothing vouches for this content: it may be the wrong file. */
	return check_looks_raw(found, report);
}
