// SPDX-License-Identifier: GPL-2.0
/* The process's handle on libblobstore, and what it reports in the user's terms. */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "blobctl.h"

static struct blobstore *handle;
static struct progress bar;

/* The library and the module know nothing of this program, so its ways out are added here. */
static const char *way_out(enum blobstore_cause cause)
{
	switch (cause) {
	case BLOBSTORE_CAUSE_STORE_NAME_TAKEN:
		return "give this one another name with --name";
	case BLOBSTORE_CAUSE_STORE_UNNAMED:
		return "attach it with --name";
	case BLOBSTORE_CAUSE_ONLY_READABLE:
		return "attach it with --read-only";
	case BLOBSTORE_CAUSE_NEEDS_REPAIR:
	case BLOBSTORE_CAUSE_BLOB_DAMAGED:
		return "run 'blobctl check' while the store is detached";
	case BLOBSTORE_CAUSE_NO_DEVICE:
		return "retry with 'blobctl set BLOB hidden=off'";
	case BLOBSTORE_CAUSE_HIDDEN:
		return "'blobctl set BLOB hidden=off' gives it a device";
	case BLOBSTORE_CAUSE_NOT_SNAPSHOT:
		return "take one with 'blobctl snapshot'";
	case BLOBSTORE_CAUSE_WOULD_SHRINK:
		return "confirm with --shrink";
	case BLOBSTORE_CAUSE_PARENT_MISSING:
		return "see 'blobctl external provide'";
	case BLOBSTORE_CAUSE_FORMAT_NEEDED:
		return "to take it as it is, give --format raw or --format archive";
	case BLOBSTORE_CAUSE_FORMAT_DIFFERS:
		return "leave out --format";
	case BLOBSTORE_CAUSE_NEEDS_IMPORT:
		return "see 'blobctl import --help'";
	case BLOBSTORE_CAUSE_NOT_ARCHIVE:
		return "if it is a raw disk, give --format raw";
	case BLOBSTORE_CAUSE_CANNOT_SETTLE:
		return "'blobctl detach --force' leaves it unsettled";
	case BLOBSTORE_CAUSE_NEEDS_UPGRADE:
		return "see 'blobctl upgrade'; a store for SPDK needs compat=native first";
	case BLOBSTORE_CAUSE_HELD:
		return "once it is not needed, 'blobctl release SNAPSHOT TAG' ends a hold";
	case BLOBSTORE_CAUSE_NO_HOLD:
		return "'blobctl info SNAPSHOT' lists its holds";
	case BLOBSTORE_CAUSE_OVER_QUOTA:
		return "'blobctl set BLOB quota=SIZE' raises it";
	case BLOBSTORE_CAUSE_RESERVATION:
		return "'blobctl set BLOB reservation=SIZE' changes it";
	case BLOBSTORE_CAUSE_NOT_VOLUME:
		return "'blobctl info SNAPSHOT' names its volume";
	case BLOBSTORE_CAUSE_COMPRESSED:
		return "'blobctl flatten BLOB' stores them uncompressed";
	case BLOBSTORE_CAUSE_PARTIAL:
		return "replicate again to finish it, or discard it with 'blobctl delete'";
	case BLOBSTORE_CAUSE_HAS_HEAD:
		return "roll that back to a snapshot, or make a clone";
	case BLOBSTORE_CAUSE_DIVERGED:
		return "replicate the other way, or add --branch to keep both histories";
	case BLOBSTORE_CAUSE_LIVE_VOLUME:
		return "to allow that, add --live to the forced command there";
	case BLOBSTORE_CAUSE_NO_MODULE:
		return "'blobctl attach' loads it";
	case BLOBSTORE_CAUSE_NOT_BLANK:
		return "use --force to destroy it";
	case BLOBSTORE_CAUSE_CHECK_FAILED:
		return "copy the device, then use --repair";
	case BLOBSTORE_CAUSE_BASE_UNNAMED:
		return "export without --since";
	case BLOBSTORE_CAUSE_IS_ARCHIVE:
		return "leave out --raw";
	case BLOBSTORE_CAUSE_BAD_BLOCKS:
		return "--skip-bad exports zeros for what cannot be read";
	case BLOBSTORE_CAUSE_TIMED_OUT:
		return "the work goes on, so wait again";
	default:
		return NULL;
	}
}

static void show_note(void *context, enum blobstore_cause cause, const char *text)
{
	const char *hint = way_out(cause);

	progress_end(&bar);
	note("%s%s%s", text, hint ? "; " : "", hint ?: "");
}

static bool show_progress(void *context, const char *label, uint64_t done, uint64_t total)
{
	if (!label) {
		progress_end(&bar);
		bar.label = NULL;
		return false;
	}
	if (!bar.label)
		progress_start(&bar, label);
	progress_update(&bar, done, total);
	return false;
}

struct blobstore *library(void)
{
	if (!handle) {
		handle = must(blobstore_new());
		blobstore_on_note(handle, show_note, NULL);
		blobstore_on_progress(handle, show_progress, NULL);
	}
	return handle;
}

void close_library(void)
{
	blobstore_free(handle);
	handle = NULL;
}

enum blobstore_cause last_cause(void)
{
	return blobstore_error_cause(blobstore_last_error(library()));
}

const char *last_message(void)
{
	return blobstore_error_message(blobstore_last_error(library()));
}

int checked(int status)
{
	const char *hint;

	if (!status)
		return STATUS_OK;
	/* A filter whose reader has gone ends in silence. */
	if (blobstore_error_errno(blobstore_last_error(library())) == EPIPE)
		raise(SIGPIPE);
	hint = way_out(last_cause());
	if (last_cause() == BLOBSTORE_CAUSE_NO_BLOB && last_message()[0] != '/' &&
	    strchr(last_message(), '@'))
		hint = "a snapshot is STORE/NAME like any blob, with no @";
	return fail(status, "%s%s%s", last_message(), hint ? "; " : "", hint ?: "");
}

static int fail_old_store(int status, const char *why, const struct blobstore_record *store)
{
	const char *name = blobstore_text(store, BLOBSTORE_A_STORE);
	const char *device = blobstore_text(store, BLOBSTORE_A_PATH) ?: "DEVICE";

	if (!store)
		return fail(status, "%s; %s", why, way_out(BLOBSTORE_CAUSE_NEEDS_UPGRADE));
	if (blobstore_number(store, BLOBSTORE_A_COMPAT) == BLOBSTORE_COMPAT_NATIVE)
		return fail(status, "%s; detach %s and run 'blobctl upgrade %s'", why, name,
			    device);
	if (blobstore_number(store, BLOBSTORE_A_FORMAT_VERSION) > 1)
		return fail(status,
			    "%s; if SPDK need not open the store again, run 'blobctl set %s compat=native'",
			    why, name);
	return fail(status,
		    "%s; if SPDK need not open the store again, run 'blobctl set %s compat=native', detach it and run 'blobctl upgrade %s'",
		    why, name, device);
}

int checked_on(const char *blob, int status)
{
	struct blobstore_record *record, *store = NULL;
	char *why;

	if (!status || last_cause() != BLOBSTORE_CAUSE_NEEDS_UPGRADE)
		return checked(status);
	why = must(strdup(last_message()));
	if (!blobstore_get(library(), blob, &record))
		blobstore_get_store(library(),
				    as_typed(blobstore_text(record, BLOBSTORE_A_STORE)).text,
				    &store);
	status = fail_old_store(status, why, store);
	blobstore_record_free(record);
	blobstore_record_free(store);
	free(why);
	return status;
}

int checked_if_loaded(int status)
{
	if (status && (last_cause() == BLOBSTORE_CAUSE_NO_MODULE ||
		       last_cause() == BLOBSTORE_CAUSE_OTHER_NAMESPACE))
		return STATUS_OK;
	return checked(status);
}
