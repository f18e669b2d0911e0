/* SPDX-License-Identifier: GPL-2.0 */
/* Stores that come up at boot. */
#ifndef BLOBCTL_PERSIST_H
#define BLOBCTL_PERSIST_H

#include <glob.h>
#include <sys/types.h>

#include "blobctl.h"

/*
 * A record is a JSON file named after a store's UUID. It has "store", the name
 * when it was written; "device", a path or a pattern; and "options", for attach.
 */
#define RECORD_DIR	"/etc/blobstore/stores"
/* Notes on the devices that have held an attached store since they appeared. */
#define SEEN_DIR	"/run/blobstore"

/* persist.c */

/* Follows every successful attach. If --persist cannot be honoured, detaches again. */
int after_attach(const struct blobstore_record *store, const struct args *args);
/* Runs the detach command, which also settles an SPDK store. */
int detach_by_name(const char *store);

/* The paths of all records; release them with globfree(). */
void list_records(glob_t *paths);
/* NULL, after an error has been printed, unless the record is well formed. */
struct json_object *read_record(const char *path);
const char *record_text(struct json_object *record, const char *key);
/* The store with that UUID in a dump of stores, and not a copy of it; or NULL. */
const struct blobstore_record *find_by_uuid(const struct blobstore_list *stores, const char *uuid);

/* persist_find.c */

/* The devices that a record's pattern matches; release them with globfree(). */
void list_places(struct json_object *record, glob_t *places);
bool holds_store(const char *path, const char *uuid);
/* True if its store has a record that means another device. @name is from --name, or NULL. */
bool is_copy_of_persisted(const char *path, const char *name);

/* persist_boot.c */

bool has_open_blob(const char *store);

/* persist_seen.c */

enum seen {
	SEEN_NEVER,
	SEEN_ATTACHED,
	SEEN_NO_EXTERNAL,	/* attached, and its recorded paths are not to be followed */
};

enum seen device_seen(dev_t device);
/* Returns -1 and sets errno if it fails. */
int mark_seen(dev_t device, bool no_external);

#endif
