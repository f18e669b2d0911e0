/* SPDX-License-Identifier: GPL-2.0 */
/* The blobs that a store should have. Each command gives those that it changes a new version. */
#ifndef SIM_MODEL_H
#define SIM_MODEL_H

#include "client.h"
#include "content.h"

#define MAX_BLOBS	256
#define XATTR_KEY	"sim"
#define HOLD_TAGS	3

struct command {
	u64 start, end;		/* it has no end if the store failed under it */
	u64 judged;		/* the cut that @outcomes is of */
	u32 outcomes;
};

struct standing {
	uuid_t volume;		/* null for a new one, until it has been seen */
	bool is_head;		/* the volume's own blob, and not a snapshot of it */
	u64 created;
	bool created_later;	/* that is the earliest, until it has been seen */
	u32 holds;		/* a bit for each of hold_tags[] */
	u64 quota, reservation;
};

struct version {
	struct version *older;
	struct command *command;
	bool exists, read_only, hidden, checksums;
	char name[16];		/* "INDEX.ANYTHING" */
	u64 size;
	u32 xattr;		/* stands for a value, or is 0 */
	struct standing standing;
	struct content *content;
};

struct tally {
	u64 begun, ended;
};

/* What has been done to a blob, so that a request can tell what ran beside it. */
struct activity {
	struct tally bytes;	/* of requests that may take space */
	struct tally losses;	/* requests and commands that may lower what it uses */
	struct tally changes;	/* commands that change its limits, or take space for its volume */
	u64 calm;		/* no request is older than that many changes */
};

struct blob {
	struct version *latest;
	const struct version *now;	/* what guests go by; NULL if it does not exist */
	dev_t devt;			/* 0 if it has no device */
	bool claimed;			/* by an administrator */
	bool reserved;			/* so that no guest opens it */
	u32 users;
	struct activity activity;
};

extern struct blob blobs[MAX_BLOBS];
/* Past the last that has been used. */
extern struct blob *blobs_end;

/* Declares "blob". */
#define for_each_blob() for (struct blob *blob = blobs; blob < blobs_end; blob++)

/* model.c */

/* A blob as the module describes it. */
struct sighting {
	bool exists, read_only, hidden, checksums;
	char name[16];
	u64 size;
	u32 xattr;
	struct standing standing;
	dev_t devt;
};

/* Fills in one for each of blobs[]; with @only, just that one. Returns an excused error, or 0. */
int sight_blobs(struct sighting *sightings, const struct blob *only);
/* @version may be NULL. */
bool version_matches(const struct version *version, const struct sighting *sighting);
void trace_sighting(const struct sighting *sighting);
/* Returns its length. */
u32 xattr_value(u32 xattr, u8 *value);
/* One for which @suits holds, or NULL. */
struct blob *pick_blob(bool (*suits)(const struct blob *blob, const void *context),
		       const void *context);

/* volume.c */

extern const char *const hold_tags[HOLD_TAGS];

/* These two take a blob's message. The UUID is null if it has none. */
uuid_t volume_of(const struct nlmsghdr *blob);
struct standing standing_of(const struct nlmsghdr *blob);
bool standing_matches(const struct standing *expected, const struct standing *found);
/* Takes over what the model could not know beforehand. */
void standing_learn(struct standing *standing, const struct standing *found);
void standing_trace(const struct standing *standing);
/* In a dump beside which no command ran, each snapshot must name its volume's blob. */
void check_volume_names(const struct call *list);

static inline bool is_member(const struct version *version, const struct standing *other)
{
	return uuid_equal(&version->standing.volume, &other->volume);
}

/* io.c */

struct gendisk *device_open(dev_t devt);
/* Splits it as the block layer would, and waits for all of it. */
int device_io(struct gendisk *disk, blk_opf_t opf, u64 sector, u64 count, void *data);
/* Reads all windows within @bytes. The stamps of the rest are 0. */
int device_read_stamps(dev_t devt, u64 bytes, u64 *stamps);
/* The first index whose stamp content_allows() refuses, or -1. */
int find_wrong(const struct version *version, const u64 *stamps, u64 from, u64 to, bool crashed);
__noreturn void fail_sector(const struct version *version, u32 index, u64 stamp, u64 to,
			    const char *when);
/* Reads and checks it all, and gives a frozen content its base. */
int verify_blob(const struct version *version, dev_t devt);

/* guest.c */

/* One random request. */
void guest_request(struct gendisk *disk, const struct version *version);
int guest_flush(struct gendisk *disk, const struct version *version);

#endif
