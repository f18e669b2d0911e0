// SPDX-License-Identifier: GPL-2.0
/* Commands on background jobs. */
#include "jobs/jobs.h"
#include "netlink/request.h"

static int start(struct bs_request *req)
{
	struct bs_blob *blob = bs_request_blob(req, req->attrs[BLOBSTORE_A_BLOB]);
	const struct nlattr *rate = req->attrs[BLOBSTORE_A_RATE];
	const struct nlattr *stop = req->attrs[BLOBSTORE_A_UUID];
	u32 kind = nla_get_u32(req->attrs[BLOBSTORE_A_JOB_KIND]);
	u64 bytes = rate ? nla_get_u64(rate) : 0;
	struct bs_job *job;

	if (IS_ERR(blob))
		return PTR_ERR(blob);
	if (stop && kind != BLOBSTORE_JOB_SCRUB)
		return bs_fail(&req->report, -EINVAL, "only a scrub takes a UUID");
	if (kind == BLOBSTORE_JOB_SCRUB)
		job = bs_scrub_start(blob, bytes, stop ? nla_data(stop) : NULL, &req->report);
	else
		job = bs_fill_start(blob, kind, bytes, &req->report);
	return PTR_ERR_OR_ZERO(job) ?: bs_reply(req, bs_put_job, job);
}

const struct bs_command bs_cmd_job_start = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_JOB_KIND] =
			NLA_POLICY_RANGE(NLA_U32, BLOBSTORE_JOB_INFLATE, BLOBSTORE_JOB_VERIFY),
		[BLOBSTORE_A_BLOB] = BS_REF,
		[BLOBSTORE_A_RATE] = BS_U64,
		[BLOBSTORE_A_UUID] = NLA_POLICY_EXACT_LEN(UUID_SIZE),
	},
	.doit = { start, BS_ATTR(JOB_KIND) | BS_ATTR(BLOB) },
};

static struct bs_job *find_job(struct bs_request *req)
{
	u32 id = nla_get_u32(req->attrs[BLOBSTORE_A_JOB]);

	while (bs_request_next_pool(req)) {
		struct bs_job *job = bs_job_next(req->pool, id);

		if (job && job->id == id)
			return job;
	}
	return ERR_PTR(bs_fail(&req->report, -ENOENT, "job %u: no such job", id));
}

static int get(struct bs_request *req)
{
	struct bs_job *job = find_job(req);

	return PTR_ERR_OR_ZERO(job) ?: bs_reply(req, bs_put_job, job);
}

static int dump_pool(struct bs_request *req)
{
	struct bs_job *job;

	while (req->cursor <= U32_MAX && (job = bs_job_next(req->pool, req->cursor))) {
		int err = bs_reply(req, bs_put_job, job);

		if (err)
			return err;
		req->cursor = (u64)job->id + 1;
	}
	return 0;
}

static int dump(struct bs_request *req)
{
	/* Whoever waits for a store to be idle must see the job that a killed client left. */
	bs_temporary_flush();
	return bs_dump_pools(req, dump_pool);
}

const struct bs_command bs_cmd_job_get = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_JOB] = BS_U32,
		[BLOBSTORE_A_STORE] = BS_STRING,
	},
	.doit = { get, BS_ATTR(JOB), .refuses = BS_ATTR(STORE) },
	.dump = { dump, .refuses = BS_ATTR(JOB) },
};

static int cancel(struct bs_request *req)
{
	struct bs_job *job = find_job(req);

	return PTR_ERR_OR_ZERO(job) ?: bs_job_cancel(job, &req->report);
}

const struct bs_command bs_cmd_job_cancel = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_JOB] = BS_U32,
	},
	.doit = { cancel, BS_ATTR(JOB) },
};
