// SPDX-License-Identifier: GPL-2.0
/* Commands on background jobs. */
#include "netlink/request.h"

static int job_start_handler(struct bs_request *req)
{
	struct bs_blob *blob = bs_request_blob(req, req->attrs[BLOBSTORE_A_BLOB]);
	const struct nlattr *rate = req->attrs[BLOBSTORE_A_RATE];
	const struct nlattr *stop = req->attrs[BLOBSTORE_A_UUID];
	const struct nlattr *round = req->attrs[BLOBSTORE_A_ROUND];
	u32 kind = nla_get_u32(req->attrs[BLOBSTORE_A_JOB_KIND]);
	u64 bytes = rate ? nla_get_u64(rate) : 0, offset;
	u32 algorithm;
	bool has_algorithm = bs_optional_u32(req->attrs[BLOBSTORE_A_COMPRESSION], &algorithm);
	bool has_offset = bs_optional_u64(req->attrs[BLOBSTORE_A_OFFSET], &offset);
	struct bs_job *job;

	if (IS_ERR(blob))
		return PTR_ERR(blob);
	if ((stop || round) && kind != BLOBSTORE_JOB_SCRUB)
		return bs_fail(&req->report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
			       "only a scrub takes a UUID or a round");
	if ((has_algorithm || has_offset) && kind != BLOBSTORE_JOB_COMPRESS)
		return bs_fail(&req->report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
			       "only a job that compresses takes an algorithm or an offset");
	if (kind == BLOBSTORE_JOB_COMPRESS)
		job = bs_compress_start(blob, algorithm, bytes, has_offset ? offset : 0,
					&req->report);
	else if (kind == BLOBSTORE_JOB_SCRUB)
		job = bs_scrub_start(blob, bytes, stop ? nla_data(stop) : NULL,
				     round ? nla_get_u32(round) : BLOBSTORE_ROUND_NONE,
				     &req->report);
	else
		job = bs_fill_start(blob, kind, bytes, &req->report);
	return PTR_ERR_OR_ZERO(job) ?: bs_reply(req, bs_put_job, job);
}

const struct bs_command bs_cmd_job_start = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_JOB_KIND] =
			NLA_POLICY_RANGE(NLA_U32, BLOBSTORE_JOB_INFLATE, BLOBSTORE_JOB_COMPRESS),
		[BLOBSTORE_A_BLOB] = BS_REF,
		[BLOBSTORE_A_RATE] = BS_U64,
		[BLOBSTORE_A_OFFSET] = BS_U64,
		[BLOBSTORE_A_COMPRESSION] =
			NLA_POLICY_RANGE(NLA_U32, BLOBSTORE_COMPRESSION_ZSTD,
					 BLOBSTORE_COMPRESSION_LZ4),
		[BLOBSTORE_A_UUID] = NLA_POLICY_EXACT_LEN(UUID_SIZE),
		[BLOBSTORE_A_ROUND] = NLA_POLICY_MAX(NLA_U32, BLOBSTORE_ROUND_IN_TURN),
	},
	.doit = { job_start_handler, BS_LIST(BS_ATTR(JOB_KIND), BS_ATTR(BLOB)) },
};

static int scrub_reset_handler(struct bs_request *req)
{
	const struct nlattr *ref = req->attrs[BLOBSTORE_A_BLOB];
	struct bs_blob *blob = NULL;
	int err;

	if (!ref == !req->attrs[BLOBSTORE_A_STORE])
		return bs_fail(&req->report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
			       "a scrub is of either a store or a blob");
	if (ref)
		blob = bs_request_blob(req, ref);
	err = ref ? PTR_ERR_OR_ZERO(blob) : bs_request_store(req);
	return err ? err : bs_scrubs_reset(req->catalog, blob, &req->report);
}

const struct bs_command bs_cmd_scrub_reset = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_STORE] = BS_STRING,
		[BLOBSTORE_A_BLOB] = BS_REF,
	},
	.doit = { scrub_reset_handler },
};

static struct bs_job *job_in(struct bs_catalog *catalog, u32 id)
{
	struct bs_job *job = bs_job_next(catalog, id);

	return job && job->id == id ? job : NULL;
}

static bool has_job(struct bs_catalog *catalog, void *id)
{
	return job_in(catalog, *(u32 *)id);
}

static struct bs_job *find_job(struct bs_request *req)
{
	u32 id = nla_get_u32(req->attrs[BLOBSTORE_A_JOB]);
	int err = bs_request_search(req, has_job, &id);
	struct bs_job *job = NULL;

	if (!err && req->changes) {
		bs_edit_begin(req->catalog);
		job = job_in(req->catalog, id);
		bs_edit_end(req->catalog);
	} else if (!err) {
		job = job_in(req->catalog, id);
	} else if (err != -ENOENT) {
		return ERR_PTR(err);
	}
	return job ?: ERR_PTR(bs_fail(&req->report, -ENOENT, BLOBSTORE_CAUSE_NO_JOB,
				      "job %u: no such job", id));
}

static int job_get_handler(struct bs_request *req)
{
	struct bs_job *job = find_job(req);

	return PTR_ERR_OR_ZERO(job) ?: bs_reply(req, bs_put_job, job);
}

static int dump_store(struct bs_request *req)
{
	struct bs_job *job;

	while (req->cursor <= U32_MAX && (job = bs_job_next(req->catalog, req->cursor))) {
		int err = bs_reply(req, bs_put_job, job);

		if (err)
			return err;
		req->cursor = (u64)job->id + 1;
	}
	return 0;
}

static int job_dump_handler(struct bs_request *req)
{
	return bs_dump_stores(req, dump_store);
}

const struct bs_command bs_cmd_job_get = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_JOB] = BS_U32,
		[BLOBSTORE_A_STORE] = BS_STRING,
	},
	.doit = { job_get_handler, BS_LIST(BS_ATTR(JOB)), .refuses = BS_LIST(BS_ATTR(STORE)) },
	.dump = { job_dump_handler, .refuses = BS_LIST(BS_ATTR(JOB)) },
	.query = true,
};

static int job_cancel_handler(struct bs_request *req)
{
	struct bs_job *job = find_job(req);

	return PTR_ERR_OR_ZERO(job) ?: bs_job_cancel(job, &req->report);
}

const struct bs_command bs_cmd_job_cancel = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_JOB] = BS_U32,
	},
	.doit = { job_cancel_handler, BS_LIST(BS_ATTR(JOB)) },
};

static int job_retry_handler(struct bs_request *req)
{
	struct bs_job *job = find_job(req);

	return PTR_ERR_OR_ZERO(job) ?: bs_job_retry(job, &req->report) ?:
	       bs_reply(req, bs_put_job, job);
}

const struct bs_command bs_cmd_job_retry = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_JOB] = BS_U32,
	},
	.doit = { job_retry_handler, BS_LIST(BS_ATTR(JOB)) },
};
