/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The generic netlink protocol of blobstore.ko.
 *
 * Every command, dump and event needs CAP_SYS_ADMIN in the initial user
 * namespace. Parsing is strict: a command accepts only the attributes listed
 * for it, and nests carry NLA_F_NESTED. Numbers are only ever appended, so a
 * client must ignore attributes and events that it does not know.
 *
 * Sizes and offsets are bytes. A string is NUL-terminated; one that was read
 * from a disk may hold any other byte, so escape it before showing it. Paths
 * are absolute and resolve in the sender's mount namespace.
 *
 * A command that succeeds is durable, and its device exists. It sends the
 * reply listed for it, if any, before the acknowledgment. One that fails puts
 * a sentence in the extended acknowledgment (enable NETLINK_EXT_ACK), and an
 * enum blobstore_cause, as a u32, in its cookie. Its errno gives the kind:
 *
 *   ENOENT   no such store, blob, xattr, external parent, job or path
 *   EEXIST   the name is taken
 *   EBUSY    a blob is open or held, a device is claimed, or a job is in the way
 *   ENOSPC   no data clusters or no metadata pages; the text says which
 *   EUCLEAN  damaged metadata, or a device that holds no store
 *   EINVAL   a value that is never valid
 *   others   valid, but not for this object in this state
 *
 * The GET commands and the dumps are queries: they answer from memory, whatever is
 * stuck. Any other command is carried out after sendmsg() has returned, so wait for
 * its acknowledgment. A socket's commands run in order, but a dump does not wait long
 * for those before it. If the socket closes while a command that asked for an
 * acknowledgment is still waiting for its turn, that command is dropped.
 *
 * Below, [X] is optional and X... repeats. A "ref" is a nest that picks one
 * blob by STORE + NAME, by STORE + ID, by [STORE +] UUID, or by DEVICE_NUMBER. Only
 * a UUID is never reused after a delete.
 */
#ifndef _UAPI_BLOBSTORE_H
#define _UAPI_BLOBSTORE_H

#include <linux/types.h>

#define BLOBSTORE_GENL_NAME	"blobstore"
#define BLOBSTORE_GENL_VERSION	1
#define BLOBSTORE_GENL_EVENTS	"events"

#define BLOBSTORE_NAME_MAX	128	/* without the NUL */
#define BLOBSTORE_SPDK_NAME_MAX	63
#define BLOBSTORE_TYPE_MAX	16
#define BLOBSTORE_XATTR_MAX	4063	/* key and value together */
#define BLOBSTORE_EXTERNAL_ID_MAX 4056	/* with the NUL */
#define BLOBSTORE_PLACE_MAX	3072	/* the path of an external parent */
#define BLOBSTORE_CHAIN_MAX	1024	/* ancestors of one blob */
#define BLOBSTORE_ITEMS_MAX	256	/* ITEM nests in one request */
#define BLOBSTORE_DRY_RUN_MAX	16384	/* the same, with DRY_RUN */
#define BLOBSTORE_INCREMENTS_MAX 1024	/* of an archive that is a parent */
#define BLOBSTORE_HOLDS_MAX	32	/* on one snapshot */

/*
 * The xattr that ties a copy of a snapshot to its original: "IDENTITY UUID", as
 * text. The module gives a blob a new one when READ_ONLY is turned off.
 */
#define BLOBSTORE_IDENTITY_KEY	"blobstore.identity"
/* The xattr in which the writer of a partial blob notes how far it is. Publishing removes it. */
#define BLOBSTORE_PARTIAL_KEY	"blobstore.partial"

/**
 * enum blobstore_cmd - requests, and the one notification
 *
 * A "store" is STORE, UUID, PATH, DEVICE_NUMBER, COMPAT, STATE, [REASON],
 * [TYPE], FORMAT_VERSION, CLUSTER_SIZE, BLOCK_SIZE, DATA_CLUSTERS, FREE_CLUSTERS,
 * FREE, RESERVED, OVERHEAD, DELETED_USED, METADATA_PAGES, FREE_METADATA_PAGES,
 * SIZE, MAX_SIZE, LOW_SPACE, LOW_DATA, LOW_METADATA, [SUPER_BLOB], MULTIHOST,
 * SHARED_UUID, INLINE_SUBMIT, BLOBS and COUNTER... (a store that SPDK's library
 * made has no UUID). While nothing is written and no blob is damaged, SIZE is the
 * sum of FREE, OVERHEAD, DELETED_USED and the USED of its blobs.
 *
 * A "blob" is STORE, NAME, ID, [UUID], [DEVICE_NUMBER and PATH], STATE,
 * [REASON], SIZE, BLOCK_SIZE, THIN, READ_ONLY, CHECKSUM, HIDDEN, PARTITIONS,
 * OPEN, [PARENT: a nest of NAME and ID], [EXTERNAL_ID], CLUSTERS, WRITTEN, USED,
 * [CREATED], [VOLUME_UUID], HOLD..., XATTRS, COMPRESSION, COMPRESSED,
 * COMPRESSED_USED and RECLAIMABLE.
 * A blob that has no name is given its id as one, "0x100000001".
 * PARENT is the nearest ancestor that has not been deleted, and EXTERNAL_ID is
 * present if there is none and the blob reads from an external parent. If deleted
 * ancestors lie in between, DELETED_PARENT is the id of the oldest of them. In a
 * store that has SHARED_UUID set, every blob has it too.
 *
 * A volume is a blob and the snapshots that were taken of it, and they share a
 * VOLUME_UUID. The blob itself has VOLUME_USED, [QUOTA] and [RESERVATION]. The
 * snapshots have VOLUME, its present name, for as long as it exists. One that was
 * published with a VOLUME shows that instead, unless some blob has that name.
 * Blobs that another program made have no CREATED, and no VOLUME_UUID until they
 * need one.
 *
 * An "external" is STORE, EXTERNAL_ID, [PATH], [SIZE], [FORMAT], PRESENT,
 * [REASON] and BLOBS, the number of blobs that descend from it. An archive that
 * is open has VERDICT too, and JOB while a job hashes it. One with increments
 * has HAS_INCREMENTS.
 *
 * Except at attach, the PATH of a full archive may come with INCREMENT..., in any
 * order. The parent is then the snapshot that they lead to.
 *
 * FORMAT says what the external parent at PATH is, and the store records it.
 * Always send it for a new parent: otherwise the content decides, which a guest
 * may have written, and a file that looks like another kind of image is refused
 * with EMEDIUMTYPE. For a parent that the store knows it defaults to the recorded
 * one, or to raw if SPDK made the clone, and only FORCE changes it.
 *
 * A "job" is JOB, STORE, JOB_KIND, [NAME and ID], STATE, DONE, TOTAL, RATE,
 * [ERROR and REASON].
 *
 * A blob, an external and a running job have STALLED and REASON while the external
 * parent has answered no read for five seconds. A DELETE job that keeps failing
 * stays RUNNING, with ERROR and REASON, and tries again ever more rarely.
 *
 * Any reply may carry NOTE..., sentences that the user should be shown.
 *
 * @BLOBSTORE_CMD_UNSPEC: unused
 * @BLOBSTORE_CMD_STORE_ATTACH: PATH, [STORE], [READ_ONLY], [TYPE],
 *	[NO_EXTERNAL], [ITEM...: EXTERNAL_ID, PATH, [FORMAT]]. TYPE must be the
 *	store's. Fails with EEXIST if the device has another owner's signature.
 *	External parents are looked for at the ITEM's path, or else where they
 *	were last seen unless NO_EXTERNAL. Replies with the store.
 *	A second path to an attached disk is refused with EBUSY. A copy of an
 *	attached store gets SHARED_UUID, which the sender may also set. The flag
 *	NEW_UUID instead gives the store and its blobs new UUIDs, and keeps STORE
 *	as its name. A multihost store fails with ENOLCK, unless it is READ_ONLY
 *	or LEASE is the token of a lease that the sender has just taken.
 * @BLOBSTORE_CMD_STORE_DETACH: STORE, [FORCE]. Once the store is gone, a reply
 *	has notes alone, if there is one.
 *	An SPDK store must settle first: then the reply is a job, and the client
 *	sends the command again when that has ended. FORCE skips settling, and
 *	leaves a store that only this module opens.
 * @BLOBSTORE_CMD_STORE_GET: STORE; replies with the store. The dump takes
 *	nothing.
 * @BLOBSTORE_CMD_STORE_SET: STORE, [NEW_NAME], [COMPAT], [LOW_SPACE], [TYPE],
 *	[MULTIHOST], [SUPER_BLOB: an id, or all ones for none]. One transaction.
 *	A store that was attached with a name for want of its own keeps NEW_NAME
 *	only until it is detached. Replies with the store.
 * @BLOBSTORE_CMD_STORE_GROW: STORE. Replies with the store.
 * @BLOBSTORE_CMD_STORE_SYNC: STORE. Commits, and returns once the clusters
 *	freed so far can be allocated again. Jobs that keep failing try again now.
 * @BLOBSTORE_CMD_BLOB_CREATE: STORE, NEW_NAME, [SIZE], [EXACT], [THIN], [CHECKSUM],
 *	[BLOCK_SIZE], [TEMPORARY], [XATTR...], and for a clone either PARENT (a
 *	ref) or PATH with [EXTERNAL_ID] and [FORMAT]. SIZE is rounded up to a
 *	cluster, or with EXACT to a sector. It defaults to the parent's, which is
 *	rounded to a cluster in an SPDK store, and for a PATH without EXACT.
 *	A clone has its parent's block size. Over a PATH that is at least the
 *	store's, unless BLOCK_SIZE is given as 0.
 *	A TEMPORARY blob takes no NEW_NAME, is not listed, and is deleted when the
 *	sending socket closes or the host crashes.
 *	The flag PARTIAL makes a thin, named blob that outlasts both, in
 *	a native store of format 2. It has a device only while the socket is open,
 *	and can only be given xattrs, resumed, published or deleted. Replies with
 *	the blob.
 * @BLOBSTORE_CMD_BLOB_PUBLISH: BLOB, NEW_NAME, [READ_ONLY], [ITEM...: KEY,
 *	VALUE], [CREATED: 0 if unknown], [VOLUME_UUID and [VOLUME]]. Makes a
 *	temporary blob, or a partial one that a socket has, an ordinary one with
 *	these xattrs. It must not be open. With VOLUME_UUID it is a snapshot of
 *	that volume, and must be READ_ONLY; with the flag HEAD too, it is the
 *	volume's own blob instead, unless there is one.
 *	The flag TEMPORARY defers it: the blob, which must be READ_ONLY, stays
 *	temporary and can be the PARENT of the sender's temporary blobs. Publishing
 *	a blob publishes its deferred ancestors as snapshots of its volume, all or
 *	none. Replies with the blob.
 * @BLOBSTORE_CMD_BLOB_DELETE: ITEM...: BLOB, [RECURSIVE], [DRY_RUN]. All in one
 *	store; all or none. RECURSIVE adds the snapshots of those that are a
 *	volume's own blob. DRY_RUN deletes nothing, and replies with RECLAIMABLE,
 *	what the whole set would free, and BLOBS, its size.
 * @BLOBSTORE_CMD_BLOB_GET: BLOB; replies with the blob. The dump takes [STORE]
 *	and [DELETED], which adds the blobs that make up DELETED_USED. Those have
 *	DELETED too, the NAME that they had if it is known, and no RECLAIMABLE.
 * @BLOBSTORE_CMD_BLOB_SET: BLOB, [NEW_NAME], [READ_ONLY], [HIDDEN],
 *	[PARTITIONS], [QUOTA], [RESERVATION], [COMPRESSION]. One transaction. A
 *	snapshot that is made writable leaves its volume, and starts one. Each
 *	later snapshot of a blob with COMPRESSION gets a job that compresses it; a
 *	snapshot's own can only be turned off. Replies with the blob.
 * @BLOBSTORE_CMD_BLOB_RESIZE: BLOB, SIZE, [EXACT], [SHRINK]. Replies with the blob.
 * @BLOBSTORE_CMD_BLOB_SNAPSHOT: ITEM...: BLOB, NEW_NAME, and [XATTR...] for
 *	them all. All in one store, at one instant. Replies with one message for
 *	each snapshot.
 * @BLOBSTORE_CMD_BLOB_ROLLBACK: BLOB and PARENT, or ITEM...: BLOB, PARENT. All in
 *	one store; all or none. Replies with one message for each blob.
 * @BLOBSTORE_CMD_BLOB_SET_PARENT: BLOB, and PARENT or PATH with [EXTERNAL_ID]
 *	and [FORMAT]. With PATH the blob must not be open. Replies with the blob.
 * @BLOBSTORE_CMD_BLOB_DIFF: dump only: BLOB, [PARENT]. Messages of RANGES in
 *	rising order: those that hold data, or with PARENT, an ancestor, those
 *	written or zeroed since it.
 * @BLOBSTORE_CMD_XATTR_SET: BLOB, ITEM...: KEY, [VALUE]. An ITEM with no VALUE
 *	removes its key. One transaction.
 * @BLOBSTORE_CMD_XATTR_GET: dump only: BLOB. Messages of KEY and VALUE, without
 *	the blob's name and UUID.
 * @BLOBSTORE_CMD_EXTERNAL_GET: dump only: [STORE]. Messages of one external.
 *	With EXTERNAL_ID too, of the PATH of each of that one's increments, in order.
 * @BLOBSTORE_CMD_EXTERNAL_PROVIDE: STORE, EXTERNAL_ID, PATH, [FORMAT], [FORCE].
 *	FORCE accepts another size, fingerprint or format. Increments that are not
 *	given are sought beside PATH, and where they were. Replies with the external.
 * @BLOBSTORE_CMD_JOB_START: JOB_KIND, BLOB, [RATE], [UUID], [ROUND],
 *	[COMPRESSION], [OFFSET].
 *	Replies with the job. A snapshot, or a temporary blob, is compressed
 *	from OFFSET on, by default as it says or else with zstd; if a job is doing
 *	just that already, it is the reply.
 *	A scrub raises a mismatch event for each blob that sees a damaged
 *	block, and then fails with EUCLEAN. It passes over what the blob reads
 *	from the ancestor with that UUID, while there is one. A snapshot that is
 *	taken during a decouple takes over the job. A scrub goes on from where the
 *	blob's last one stopped, or joins one that is running. It first reads again
 *	what that one found damaged.
 * @BLOBSTORE_CMD_JOB_GET: JOB; replies with the job. The dump takes [STORE].
 *	Each store keeps the last 128 jobs to have ended.
 * @BLOBSTORE_CMD_JOB_CANCEL: JOB.
 * @BLOBSTORE_CMD_EVENT: multicast only: EVENT, and what that event lists.
 *	Events are lost if the listener falls behind.
 * @BLOBSTORE_CMD_PATH_CHECK: PATH, [READ_ONLY]. Fails with EBUSY if that device
 *	or file is the disk of an attached store; send it before writing to one.
 *	If PATH holds a copy of an attached store, a block that nothing reads is
 *	written through it. READ_ONLY forbids that, and finds fewer paths.
 * @BLOBSTORE_CMD_BLOB_HOLD: BLOB, HOLD. The snapshot cannot be deleted or made
 *	writable until it is released. Fails with EEXIST if it has that tag.
 *	Replies with the blob.
 * @BLOBSTORE_CMD_BLOB_RELEASE: BLOB, HOLD. Replies with the blob.
 * @BLOBSTORE_CMD_BLOB_RESUME: BLOB. Gives a partial blob a device until the
 *	sending socket closes. Fails with EBUSY while another socket has it.
 *	Replies with the blob.
 * @BLOBSTORE_CMD_SCRUB_RESET: STORE or BLOB. The next scrub starts from the
 *	beginning, as does one that is running.
 * @BLOBSTORE_CMD_JOB_RETRY: JOB. A job that is waiting to try again after an error
 *	does so now, and loses its ERROR. One that is running well or is done is left
 *	alone, with a note. Fails with EALREADY if it is FAILED or CANCELLED. Replies
 *	with the job.
 * @__BLOBSTORE_CMD_MAX: one past the last
 */
enum blobstore_cmd {
	BLOBSTORE_CMD_UNSPEC,
	BLOBSTORE_CMD_STORE_ATTACH,
	BLOBSTORE_CMD_STORE_DETACH,
	BLOBSTORE_CMD_STORE_GET,
	BLOBSTORE_CMD_STORE_SET,
	BLOBSTORE_CMD_STORE_GROW,
	BLOBSTORE_CMD_STORE_SYNC,
	BLOBSTORE_CMD_BLOB_CREATE,
	BLOBSTORE_CMD_BLOB_PUBLISH,
	BLOBSTORE_CMD_BLOB_DELETE,
	BLOBSTORE_CMD_BLOB_GET,
	BLOBSTORE_CMD_BLOB_SET,
	BLOBSTORE_CMD_BLOB_RESIZE,
	BLOBSTORE_CMD_BLOB_SNAPSHOT,
	BLOBSTORE_CMD_BLOB_ROLLBACK,
	BLOBSTORE_CMD_BLOB_SET_PARENT,
	BLOBSTORE_CMD_BLOB_DIFF,
	BLOBSTORE_CMD_XATTR_SET,
	BLOBSTORE_CMD_XATTR_GET,
	BLOBSTORE_CMD_EXTERNAL_GET,
	BLOBSTORE_CMD_EXTERNAL_PROVIDE,
	BLOBSTORE_CMD_JOB_START,
	BLOBSTORE_CMD_JOB_GET,
	BLOBSTORE_CMD_JOB_CANCEL,
	BLOBSTORE_CMD_EVENT,
	BLOBSTORE_CMD_PATH_CHECK,
	BLOBSTORE_CMD_BLOB_HOLD,
	BLOBSTORE_CMD_BLOB_RELEASE,
	BLOBSTORE_CMD_BLOB_RESUME,
	BLOBSTORE_CMD_SCRUB_RESET,
	BLOBSTORE_CMD_JOB_RETRY,
	__BLOBSTORE_CMD_MAX
};

/* One set serves at every depth. A "bool" is a u8, 0 or 1. */
enum blobstore_attr {
	BLOBSTORE_A_UNSPEC,
	BLOBSTORE_A_PAD,
	BLOBSTORE_A_STORE,		/* string: a store's name */
	BLOBSTORE_A_NAME,		/* string: a blob's name */
	BLOBSTORE_A_ID,			/* u64: a blob's id */
	BLOBSTORE_A_UUID,		/* 16 bytes */
	BLOBSTORE_A_DEVICE_NUMBER,	/* u32: as the low half of st_rdev */
	BLOBSTORE_A_PATH,		/* string */
	BLOBSTORE_A_BLOB,		/* ref */
	BLOBSTORE_A_PARENT,		/* ref */
	BLOBSTORE_A_ITEM,		/* nest */
	BLOBSTORE_A_NEW_NAME,		/* string */
	BLOBSTORE_A_NOTE,		/* string */
	BLOBSTORE_A_REASON,		/* string: why the state is not the good one */
	BLOBSTORE_A_STATE,		/* u32: of the store, blob or job */
	BLOBSTORE_A_SIZE,		/* u64 */
	BLOBSTORE_A_BLOCK_SIZE,		/* u32: the logical sector size */
	BLOBSTORE_A_READ_ONLY,		/* bool */
	BLOBSTORE_A_FORCE,		/* flag */

	BLOBSTORE_A_COMPAT,		/* u32: enum blobstore_compat */
	BLOBSTORE_A_TYPE,		/* string */
	BLOBSTORE_A_CLUSTER_SIZE,	/* u32 */
	BLOBSTORE_A_DATA_CLUSTERS,	/* u64 */
	BLOBSTORE_A_FREE_CLUSTERS,	/* u64 */
	BLOBSTORE_A_METADATA_PAGES,	/* u64 */
	BLOBSTORE_A_FREE_METADATA_PAGES, /* u64 */
	BLOBSTORE_A_MAX_SIZE,		/* u64: how far the store can grow */
	BLOBSTORE_A_LOW_SPACE,		/* u64: 0 is off; metadata's mark is the same share */
	BLOBSTORE_A_SUPER_BLOB,		/* u64: a blob's id */
	BLOBSTORE_A_BLOBS,		/* u32 */
	BLOBSTORE_A_COUNTER,		/* nest: NAME, and DONE as its value */
	BLOBSTORE_A_NO_EXTERNAL,	/* flag */

	BLOBSTORE_A_THIN,		/* bool; 1 unless given */
	BLOBSTORE_A_CHECKSUM,		/* bool */
	BLOBSTORE_A_HIDDEN,		/* bool */
	BLOBSTORE_A_PARTITIONS,		/* bool */
	BLOBSTORE_A_OPEN,		/* bool */
	BLOBSTORE_A_TEMPORARY,		/* flag */
	BLOBSTORE_A_SHRINK,		/* flag */
	BLOBSTORE_A_CLUSTERS,		/* u64: owned */
	BLOBSTORE_A_WRITTEN,		/* u64: bytes of data in them */
	BLOBSTORE_A_RECLAIMABLE,	/* u64: bytes that deleting it would free */
	BLOBSTORE_A_KEY,		/* string */
	BLOBSTORE_A_VALUE,		/* bytes */
	BLOBSTORE_A_RANGES,		/* array of struct blobstore_range */

	BLOBSTORE_A_EXTERNAL_ID,	/* string */
	BLOBSTORE_A_PRESENT,		/* bool */

	BLOBSTORE_A_JOB,		/* u32: not reused while the module is loaded */
	BLOBSTORE_A_JOB_KIND,		/* u32: enum blobstore_job_kind */
	BLOBSTORE_A_RATE,		/* u64: bytes a second; 0 yields to guests */
	BLOBSTORE_A_DONE,		/* u64 */
	BLOBSTORE_A_TOTAL,		/* u64 */
	BLOBSTORE_A_ERROR,		/* u32: a positive errno */

	BLOBSTORE_A_EVENT,		/* u32: enum blobstore_event */
	BLOBSTORE_A_OFFSET,		/* u64 */
	BLOBSTORE_A_VERDICT,		/* u32: enum blobstore_verdict */

	BLOBSTORE_A_FORMAT,		/* u32: enum blobstore_parent_format */
	BLOBSTORE_A_INLINE_SUBMIT,	/* bool: the issuing task submits, not a worker */
	BLOBSTORE_A_NEW_UUID,		/* flag */
	BLOBSTORE_A_SHARED_UUID,	/* bool */
	BLOBSTORE_A_MULTIHOST,		/* bool */
	BLOBSTORE_A_LEASE,		/* u64: the token of a multihost store's lease */
	BLOBSTORE_A_STALLED,		/* bool: its external parent does not answer */
	BLOBSTORE_A_FORMAT_VERSION,	/* u32: of the store on disk, 1 or 2 */
	BLOBSTORE_A_FREE,		/* u64: bytes, of which FREE_CLUSTERS rounds down */

	BLOBSTORE_A_RESERVED,		/* u64: what of FREE is kept for reservations */
	BLOBSTORE_A_OVERHEAD,		/* u64: the store's own records, and its margins */
	BLOBSTORE_A_DELETED_USED,	/* u64: taken by deleted and temporary blobs */
	BLOBSTORE_A_LOW_DATA,		/* bool: free space is below its mark now */
	BLOBSTORE_A_LOW_METADATA,	/* bool */
	BLOBSTORE_A_USED,		/* u64: the space that a blob owns */
	BLOBSTORE_A_CREATED,		/* u64: nanoseconds since 1970 */
	BLOBSTORE_A_VOLUME,		/* string: a blob's name */
	BLOBSTORE_A_VOLUME_UUID,	/* 16 bytes */
	BLOBSTORE_A_VOLUME_USED,	/* u64: with the snapshots, deleted ones too */
	BLOBSTORE_A_QUOTA,		/* u64: rounded up to 4096; 0 for none */
	BLOBSTORE_A_RESERVATION,	/* u64: the same */
	BLOBSTORE_A_HOLD,		/* string: a tag, spelled like a name */
	BLOBSTORE_A_XATTR,		/* nest: KEY and VALUE */
	BLOBSTORE_A_XATTRS,		/* u32: how many XATTR_GET would list */
	BLOBSTORE_A_RECURSIVE,		/* flag */
	BLOBSTORE_A_DRY_RUN,		/* flag */
	BLOBSTORE_A_DELETED,		/* bool */
	BLOBSTORE_A_EXACT,		/* flag */

	BLOBSTORE_A_COMPRESSION,	/* u32: enum blobstore_compression */
	BLOBSTORE_A_COMPRESSED,		/* u64: what of WRITTEN is stored compressed */
	BLOBSTORE_A_COMPRESSED_USED,	/* u64: and what of USED that takes */
	BLOBSTORE_A_PARTIAL,		/* flag */
	BLOBSTORE_A_HEAD,		/* flag */
	BLOBSTORE_A_DELETED_PARENT,	/* u64: a deleted blob's id */
	BLOBSTORE_A_INCREMENT,		/* string: the path of an archive */
	BLOBSTORE_A_HAS_INCREMENTS,	/* bool */
	BLOBSTORE_A_ROUND,		/* u32: enum blobstore_round */
	__BLOBSTORE_A_MAX
};

#define BLOBSTORE_A_MAX (__BLOBSTORE_A_MAX - 1)

/* Not aligned in a message: copy it out. */
struct blobstore_range {
	__u64 offset;
	__u64 length;
	__u64 flags;
};

#define BLOBSTORE_RANGE_ZERO	1	/* it reads as zeros */

enum blobstore_compat {
	BLOBSTORE_COMPAT_NATIVE,
	BLOBSTORE_COMPAT_SPDK,
};

enum blobstore_parent_format {
	BLOBSTORE_PARENT_RAW,
	BLOBSTORE_PARENT_ARCHIVE,
};

enum blobstore_compression {
	BLOBSTORE_COMPRESSION_OFF,
	BLOBSTORE_COMPRESSION_ZSTD,
	BLOBSTORE_COMPRESSION_LZ4,
};

enum blobstore_store_state {
	BLOBSTORE_STORE_READ_WRITE,
	BLOBSTORE_STORE_READ_ONLY,	/* asked for, or a metadata write failed */
	BLOBSTORE_STORE_FAILED,		/* the device is gone, or is somebody else's now */
};

enum blobstore_blob_state {
	BLOBSTORE_BLOB_ONLINE,
	BLOBSTORE_BLOB_HIDDEN,
	BLOBSTORE_BLOB_DEGRADED,	/* its external parent is missing */
	BLOBSTORE_BLOB_DAMAGED,		/* it or an ancestor cannot be loaded */
	BLOBSTORE_BLOB_PARTIAL,		/* it has been received only in part */
};

/* Of an archive's hash. Providing it again resumes a check that has stopped. */
enum blobstore_verdict {
	BLOBSTORE_VERDICT_UNCHECKED,
	BLOBSTORE_VERDICT_SOUND,
	BLOBSTORE_VERDICT_DAMAGED,
};

enum blobstore_job_kind {
	BLOBSTORE_JOB_NONE,
	BLOBSTORE_JOB_INFLATE,
	BLOBSTORE_JOB_DECOUPLE,
	BLOBSTORE_JOB_FLATTEN,
	BLOBSTORE_JOB_DELETE,		/* frees or merges a deleted blob */
	BLOBSTORE_JOB_SETTLE,		/* makes a store fit for SPDK */
	BLOBSTORE_JOB_SCRUB,
	BLOBSTORE_JOB_VERIFY,		/* hashes an archive that is a parent */
	BLOBSTORE_JOB_COMPRESS,
};

/* How the scrub of a blob belongs to that of its store. */
enum blobstore_round {
	BLOBSTORE_ROUND_NONE,
	BLOBSTORE_ROUND_AT_ONCE,	/* an IN_TURN one that has ended is not repeated */
	BLOBSTORE_ROUND_IN_TURN,	/* the same, and its end is remembered until a reset */
};

enum blobstore_job_state {
	BLOBSTORE_JOB_RUNNING,
	BLOBSTORE_JOB_DONE,
	BLOBSTORE_JOB_FAILED,
	BLOBSTORE_JOB_CANCELLED,
};

enum blobstore_event {
	BLOBSTORE_EVENT_UNSPEC,
	BLOBSTORE_EVENT_STORE_ATTACHED,		/* the store, without counters */
	BLOBSTORE_EVENT_STORE_DETACHED,		/* the same */
	BLOBSTORE_EVENT_STORE_CHANGED,		/* the same: state, size or settings */
	BLOBSTORE_EVENT_LOW_DATA,		/* the same; once for each crossing */
	BLOBSTORE_EVENT_LOW_METADATA,		/* the same */
	BLOBSTORE_EVENT_BLOB_ADDED,		/* the blob, without RECLAIMABLE */
	BLOBSTORE_EVENT_BLOB_REMOVED,		/* the same */
	BLOBSTORE_EVENT_BLOB_CHANGED,		/* the same */
	BLOBSTORE_EVENT_EXTERNAL_MISSING,	/* the external */
	BLOBSTORE_EVENT_EXTERNAL_FOUND,		/* the external */
	BLOBSTORE_EVENT_JOB_STARTED,		/* the job */
	BLOBSTORE_EVENT_JOB_ENDED,		/* the job */
	BLOBSTORE_EVENT_CHECKSUM_MISMATCH,	/* STORE, NAME, ID, OFFSET */
	BLOBSTORE_EVENT_ENOUGH_DATA,		/* the store; ends LOW_DATA */
	BLOBSTORE_EVENT_ENOUGH_METADATA,	/* the store; ends LOW_METADATA */
	BLOBSTORE_EVENT_EXTERNAL_STALLED,	/* the external */
	BLOBSTORE_EVENT_EXTERNAL_ANSWERS,	/* the external; ends that */
	BLOBSTORE_EVENT_JOB_FAILING,		/* the job, which has an ERROR and keeps trying */
	BLOBSTORE_EVENT_JOB_RECOVERED,		/* the job; ends that */
};

/*
 * Why a command failed. The text of an error may change from one version to the
 * next; these numbers do not. Treat one that you do not know as UNKNOWN, and
 * a missing one too: older kernels drop the cookie from the error of a dump.
 */
enum blobstore_cause {
	BLOBSTORE_CAUSE_UNKNOWN,		/* only the errno and the text tell */
	BLOBSTORE_CAUSE_BAD_REQUEST,		/* attributes are missing, unknown or at odds */
	BLOBSTORE_CAUSE_BAD_NAME,		/* of a store or a blob */
	BLOBSTORE_CAUSE_BAD_VALUE,		/* a size, path, key or id that is never valid */
	BLOBSTORE_CAUSE_NOT_PRIVILEGED,		/* the sender lacks CAP_SYS_ADMIN */
	BLOBSTORE_CAUSE_NO_MEMORY,
	BLOBSTORE_CAUSE_IO_ERROR,		/* a device or a file failed */
	BLOBSTORE_CAUSE_REPLY_LOST,		/* the command was carried out */
	BLOBSTORE_CAUSE_NO_STORE,
	BLOBSTORE_CAUSE_NO_BLOB,
	BLOBSTORE_CAUSE_NO_XATTR,
	BLOBSTORE_CAUSE_NO_EXTERNAL,		/* no external parent has that id */
	BLOBSTORE_CAUSE_NO_JOB,
	BLOBSTORE_CAUSE_NO_PATH,		/* no such file or device */
	BLOBSTORE_CAUSE_STORE_EXISTS,		/* a store cannot be renamed to that */
	BLOBSTORE_CAUSE_STORE_NAME_TAKEN,	/* attach it under another name */
	BLOBSTORE_CAUSE_STORE_UNNAMED,		/* attach it under a name */
	BLOBSTORE_CAUSE_BLOB_EXISTS,
	BLOBSTORE_CAUSE_AMBIGUOUS_UUID,		/* several stores have a blob with it */
	BLOBSTORE_CAUSE_OTHER_STORE,		/* the blobs are in different stores */
	BLOBSTORE_CAUSE_STORE_IN_USE,		/* blobs of it are open */
	BLOBSTORE_CAUSE_BLOB_OPEN,
	BLOBSTORE_CAUSE_JOB_RUNNING,		/* a job has to end first */
	BLOBSTORE_CAUSE_DEVICE_IN_USE,		/* it is mounted, claimed or being written */
	BLOBSTORE_CAUSE_DEVICE_ATTACHED,	/* it is the disk of an attached store */
	BLOBSTORE_CAUSE_LEASE_HELD,		/* another host has the store */
	BLOBSTORE_CAUSE_LEASE_NEEDED,
	BLOBSTORE_CAUSE_NO_DATA_SPACE,
	BLOBSTORE_CAUSE_NO_METADATA_SPACE,
	BLOBSTORE_CAUSE_JOURNAL_TOO_SMALL,	/* for so large a change */
	BLOBSTORE_CAUSE_LIMIT,			/* of a size, a chain or a table */
	BLOBSTORE_CAUSE_BAD_DEVICE,		/* of a kind that cannot serve */
	BLOBSTORE_CAUSE_OTHER_OWNER,		/* the device has another program's signature */
	BLOBSTORE_CAUSE_WRONG_TYPE,		/* the store's type is not the one asked for */
	BLOBSTORE_CAUSE_UNSUPPORTED,		/* this version, or this store, cannot do it */
	BLOBSTORE_CAUSE_ONLY_READABLE,		/* the store can be attached, but only read-only */
	BLOBSTORE_CAUSE_STORE_READ_ONLY,
	BLOBSTORE_CAUSE_STORE_FAILED,
	BLOBSTORE_CAUSE_BAD_STORE,		/* the device holds no store that can be loaded */
	BLOBSTORE_CAUSE_NEEDS_REPAIR,		/* the store's metadata is damaged */
	BLOBSTORE_CAUSE_BLOB_DAMAGED,		/* the metadata of the blob or an ancestor is */
	BLOBSTORE_CAUSE_DATA_DAMAGED,		/* data does not match its checksums */
	BLOBSTORE_CAUSE_ARCHIVE_DAMAGED,
	BLOBSTORE_CAUSE_NO_DEVICE,		/* the blob is saved, but its device was not made */
	BLOBSTORE_CAUSE_NOT_SNAPSHOT,
	BLOBSTORE_CAUSE_IS_SNAPSHOT,
	BLOBSTORE_CAUSE_HAS_CLONES,
	BLOBSTORE_CAUSE_NOT_ANCESTOR,		/* or the blob has no parent at all */
	BLOBSTORE_CAUSE_THICK,			/* a thick blob has no parent */
	BLOBSTORE_CAUSE_TEMPORARY,		/* the blob is temporary, or is not and has to be */
	BLOBSTORE_CAUSE_WOULD_SHRINK,		/* data would be lost without SHRINK */
	BLOBSTORE_CAUSE_CHECKSUMS,		/* the blob has none, or differs from its parent */
	BLOBSTORE_CAUSE_RESERVED_KEY,
	BLOBSTORE_CAUSE_JOB_ENDED,
	BLOBSTORE_CAUSE_JOB_REQUIRED,		/* it cannot be cancelled */
	BLOBSTORE_CAUSE_PARENT_MISSING,		/* an external parent has to be provided */
	BLOBSTORE_CAUSE_PARENT_DIFFERS,		/* it is not the external parent with that id */
	BLOBSTORE_CAUSE_PARENT_LOOP,		/* the parent lies in the store itself */
	BLOBSTORE_CAUSE_FORMAT_NEEDED,		/* the parent looks like another kind of image */
	BLOBSTORE_CAUSE_FORMAT_DIFFERS,		/* from the format that the store has recorded */
	BLOBSTORE_CAUSE_NOT_ARCHIVE,
	BLOBSTORE_CAUSE_NEEDS_IMPORT,		/* the archive cannot serve as a parent */
	BLOBSTORE_CAUSE_SPDK_MISFIT,		/* SPDK could not read the result */
	BLOBSTORE_CAUSE_CANNOT_SETTLE,		/* only FORCE detaches this SPDK store */
	BLOBSTORE_CAUSE_BLOB_BUSY,		/* another command is using it */
	BLOBSTORE_CAUSE_NEEDS_UPGRADE,		/* only a native store of format 2 can do it */
	BLOBSTORE_CAUSE_HELD,			/* the snapshot has a hold */
	BLOBSTORE_CAUSE_HOLD_EXISTS,
	BLOBSTORE_CAUSE_NO_HOLD,
	BLOBSTORE_CAUSE_OVER_QUOTA,
	BLOBSTORE_CAUSE_RESERVATION,		/* it could not be kept */
	BLOBSTORE_CAUSE_NOT_VOLUME,		/* it is a snapshot, and not the volume's blob */
	BLOBSTORE_CAUSE_COMPRESSED,		/* the blob holds compressed blocks */
	BLOBSTORE_CAUSE_PARTIAL,		/* the blob is partial, or is not and has to be */
	BLOBSTORE_CAUSE_HAS_HEAD,		/* the volume has a blob of its own already */
	BLOBSTORE_CAUSE_NOT_SERIES,		/* the archives do not lead to one snapshot */

	/* Only libblobstore reports these. The module's causes are appended above. */
	BLOBSTORE_CAUSE_NO_MODULE = 0x1000,	/* it is not loaded */
	BLOBSTORE_CAUSE_OTHER_NAMESPACE,	/* the module is not in this network namespace */
	BLOBSTORE_CAUSE_BAD_OPTION,		/* the function does not take it */
	BLOBSTORE_CAUSE_SYSTEM,			/* a system call failed; see the errno */
	BLOBSTORE_CAUSE_CHANGED,		/* the object changed meanwhile; try again */
	BLOBSTORE_CAUSE_CANCELLED,
	BLOBSTORE_CAUSE_JOB_FAILED,
	BLOBSTORE_CAUSE_EVENTS_LOST,		/* the listener fell behind */
	BLOBSTORE_CAUSE_HIDDEN,			/* the blob has no device */
	BLOBSTORE_CAUSE_NOT_BLANK,		/* formatting would destroy what the device holds */
	BLOBSTORE_CAUSE_CHECK_FAILED,		/* a check found faults, and was not to repair */
	BLOBSTORE_CAUSE_BEYOND_REPAIR,		/* faults remain after a repair */
	BLOBSTORE_CAUSE_NO_BASE,		/* the store lacks the base of an increment */
	BLOBSTORE_CAUSE_BASE_UNNAMED,		/* the base of an increment has no UUID */
	BLOBSTORE_CAUSE_IS_ARCHIVE,		/* and not a raw image */
	BLOBSTORE_CAUSE_IS_COMPRESSED,		/* the same */
	BLOBSTORE_CAUSE_IS_OTHER_IMAGE,		/* the same: qcow2, a tar file or the like */
	BLOBSTORE_CAUSE_BAD_MAP,		/* not a sound blobmap */
	BLOBSTORE_CAUSE_NO_KEY,			/* in a blobmap */
	BLOBSTORE_CAUSE_IMAGE_DAMAGED,		/* a disk image is cut off, or unsound */
	BLOBSTORE_CAUSE_HAS_BACKING,		/* the image names a backing file */
	BLOBSTORE_CAUSE_NEEDS_OTHER_FILE,	/* it names a file that is never followed */
	BLOBSTORE_CAUSE_NOT_INSTALLED,		/* a program or a library that the image needs */
	BLOBSTORE_CAUSE_LINK_LOST,		/* the other side has gone, or is silent */
	BLOBSTORE_CAUSE_BAD_STREAM,		/* what it sent is damaged, or breaks the rules */
	BLOBSTORE_CAUSE_DIVERGED,		/* a volume has changed in both stores */
	BLOBSTORE_CAUSE_NOT_ALLOWED,		/* the receiver is limited to another store */
	BLOBSTORE_CAUSE_LIVE_VOLUME,		/* the receiver adds to no volume that is in use */
	BLOBSTORE_CAUSE_BAD_BLOCKS,		/* an export cannot read some, and has stopped */
	BLOBSTORE_CAUSE_SKIPPED_BLOCKS,		/* an export is complete, with zeros for some */
	BLOBSTORE_CAUSE_TIMED_OUT,		/* the wait has ended, and the work goes on */
};

#endif /* _UAPI_BLOBSTORE_H */
