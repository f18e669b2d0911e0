/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of the control layer share. */
#ifndef BS_CONTROL_REQUEST_H
#define BS_CONTROL_REQUEST_H

#include <net/genetlink.h>

#include "store/store.h"

struct bs_client;

/* One command, or one dump from its first call to its last. */
struct bs_request {
	const struct nlmsghdr *header;
	struct nlattr **attrs;
	u32 port;
	struct bs_client *client;	/* NULL unless it runs in a worker */
	bool changes;			/* it takes a store's command lock, not the query lock */
	struct netlink_callback *dump;	/* NULL unless it is one */
	struct sk_buff *out;		/* replies that are not yet sent */
	struct bs_catalog *catalog;		/* locked; released when the handler returns */
	struct bs_source *source;	/* that an origin has opened; put then too */
	struct bs_report report;

	unsigned long since;		/* jiffies when it was queued, or its dump last resumed */

	/* Where a dump resumes. No lock is held between its calls. */
	bool resumed;
	u32 serial;
	u64 cursor;
	struct bs_diff diff;
	struct bsf_xattr *xattrs;	/* copies that are yet to be sent */

	/* While it is a client's. */
	struct list_head node;
	struct sk_buff *in;
};

/* A dump's handler is called again for as long as it returns -EMSGSIZE. */
struct bs_handler {
	int (*run)(struct bs_request *req);
	const u16 *needs;	/* attributes, as BS_LIST() makes them; or NULL */
	const u16 *refuses;	/* those that the policy has only for the other handler */
};

struct bs_command {
	const struct nla_policy *policy;	/* of BS_ATTRS entries */
	struct bs_handler doit;
	struct bs_handler dump;			/* always a query */
	bool query;				/* doit answers from memory, and changes nothing */
};

#define BS_ATTRS	(BLOBSTORE_A_MAX + 1)
#define BS_ATTR(name)	BLOBSTORE_A_##name
#define BS_LIST(...)	((const u16[]){ __VA_ARGS__, 0 })

/* The layers below check lengths and sizes, since they can say what is allowed. */
#define BS_STRING	{ .type = NLA_NUL_STRING }
#define BS_BYTES	{ .type = NLA_BINARY }
#define BS_FLAG		{ .type = NLA_FLAG }
#define BS_U32		{ .type = NLA_U32 }
#define BS_U64		{ .type = NLA_U64 }
#define BS_BOOL		NLA_POLICY_MAX(NLA_U8, 1)
#define BS_REF		NLA_POLICY_NESTED(bs_ref_policy)

extern const struct nla_policy bs_ref_policy[BS_ATTRS];
/* Of a command that takes STORE alone. */
extern const struct nla_policy bs_store_policy[BS_ATTRS];
/* Of an XATTR, or an ITEM that is one. */
extern const struct nla_policy bs_xattr_policy[BS_ATTRS];

extern const struct bs_command bs_cmd_store_attach, bs_cmd_store_detach, bs_cmd_store_get,
	bs_cmd_store_set, bs_cmd_store_grow, bs_cmd_store_sync, bs_cmd_path_check;
extern const struct bs_command bs_cmd_blob_create, bs_cmd_blob_publish, bs_cmd_blob_delete,
	bs_cmd_blob_get, bs_cmd_blob_set, bs_cmd_blob_resize, bs_cmd_blob_hold, bs_cmd_blob_release,
	bs_cmd_blob_resume;
extern const struct bs_command bs_cmd_blob_snapshot, bs_cmd_blob_rollback, bs_cmd_blob_set_parent,
	bs_cmd_blob_diff;
extern const struct bs_command bs_cmd_xattr_set, bs_cmd_xattr_get;
extern const struct bs_command bs_cmd_external_get, bs_cmd_external_provide;
extern const struct bs_command bs_cmd_job_start, bs_cmd_job_get, bs_cmd_job_cancel,
	bs_cmd_job_retry, bs_cmd_scrub_reset;

extern struct genl_family bs_family;

/* Each of these takes NULL, for an attribute that is absent. */

static inline const char *bs_attr_string(const struct nlattr *attr)
{
	return attr ? nla_data(attr) : NULL;
}

static inline bool bs_attr_bool(const struct nlattr *attr)
{
	return attr && nla_get_u8(attr);
}

/* These two return @value, filled in, or NULL. */
static inline const bool *bs_optional_bool(const struct nlattr *attr, bool *value)
{
	*value = bs_attr_bool(attr);
	return attr ? value : NULL;
}

static inline const u32 *bs_optional_u32(const struct nlattr *attr, u32 *value)
{
	*value = attr ? nla_get_u32(attr) : 0;
	return attr ? value : NULL;
}

static inline const u64 *bs_optional_u64(const struct nlattr *attr, u64 *value)
{
	*value = attr ? nla_get_u64(attr) : 0;
	return attr ? value : NULL;
}

/* FORMAT goes with the PATH of an external parent in every command that has one. */
#define BS_FORMAT	NLA_POLICY_MAX(NLA_U32, BLOBSTORE_PARENT_ARCHIVE)

/* @attr may be NULL. */
static inline enum bs_parent_format bs_attr_format(const struct nlattr *attr)
{
	if (!attr)
		return BS_PARENT_UNNAMED;
	return nla_get_u32(attr) == BLOBSTORE_PARENT_RAW ? BS_PARENT_RAW : BS_PARENT_ARCHIVE;
}

/* arguments.c */

int bs_check_path(struct bs_request *req, const struct nlattr *path);
/* Locks the store that STORE names, as req->catalog. */
int bs_request_store(struct bs_request *req);
void bs_request_release_store(struct bs_request *req);
/*
 * Locks, as req->catalog, the first store for which @holds is true. The search takes only
 * query locks, so it waits for no other store; look again once the store is locked.
 */
int bs_request_search(struct bs_request *req, bool (*holds)(struct bs_catalog *catalog, void *key),
		      void *key);
/* Locks the blob's store as req->catalog; if that is set already, the blob must be in it. */
struct bs_blob *bs_request_blob(struct bs_request *req, const struct nlattr *ref);
/* Fills in the origin's path, format and increments. Free origin->increments.path with kvfree(). */
int bs_request_parent(struct bs_request *req, struct bs_origin *origin);
/* From PARENT, or from PATH and EXTERNAL_ID; for that it lets go of req->catalog for a while. */
int bs_request_origin(struct bs_request *req, struct bs_origin *origin);

/* How to turn the nests of one type into an array. */
struct bs_list_spec {
	u16 type;
	const u16 *needs;	/* attributes that each must have */
	size_t size;		/* of an element */
	/* It is given the array, and the index of the element to fill. */
	int (*parse)(struct bs_request *req, const struct nlattr *item, void *array,
		     unsigned int index);
};

/* Returns the array, for kvfree(); or NULL if there are none. */
void *bs_request_list(struct bs_request *req, const struct bs_list_spec *spec, unsigned int *count);
/* Runs a dump over the store that STORE names, or over all. Each starts with a cursor of 0. */
int bs_dump_stores(struct bs_request *req, int (*dump)(struct bs_request *req));

/* xattr.c */

/* From the nests of @type. Free list->changes with kvfree(), unless this fails. */
int bs_request_xattrs(struct bs_request *req, u16 type, bool may_remove,
		      struct bs_xattr_list *list);

/* message.c */

/* Puts the attributes of a message. Returns false if they do not fit. */
typedef bool bs_put_fn(struct sk_buff *skb, void *object);

/* Adds a message, with the notes so far, to the answer. Only a dump gets -EMSGSIZE. */
int bs_reply(struct bs_request *req, bs_put_fn *put, void *object);
int bs_reply_flush(struct bs_request *req);
void bs_control_event(const struct bs_event *event);

/* describe.c. The object's store is locked. */

bs_put_fn bs_put_store, bs_put_blob, bs_put_job, bs_put_event;
/* It says so if the blob is dead or temporary. */
bs_put_fn bs_put_any_blob;
/* What a dry run answers. */
struct bs_forecast {
	u32 blobs;
	u64 bytes;
};

bs_put_fn bs_put_forecast;
/* Of a struct bs_event that has the store and the parent. Call bs_externals_count() first. */
bs_put_fn bs_put_external;

/* family.c */

/* Carries out a request that is no dump, and sends its replies. */
int bs_request_run(struct bs_request *req);
/* Sends the acknowledgment, if one is due, and frees the request. */
void bs_request_end(struct bs_request *req, struct sk_buff *in, int err);

/* client.c */

/* True if the socket that sent @skb has requests that have not ended. */
bool bs_client_is_busy(struct sk_buff *skb);
/* Gives those a moment to end. */
void bs_client_await(struct sk_buff *skb);
/* Has a worker run and end the request, after those. It is the caller's again after an error. */
int bs_client_queue(struct bs_request *req, struct sk_buff *skb);
/* Never 0, and never reused. Temporary blobs that carry it go when the socket closes. */
u32 bs_client_own_blobs(struct bs_client *client);
/* Its port may be somebody else's by now. Takes NULL. */
bool bs_client_is_gone(const struct bs_client *client);
int bs_clients_init(void);
void bs_clients_exit(void);

#endif
