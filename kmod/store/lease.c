// SPDX-License-Identifier: GPL-2.0
/*
 * The lease keeps two hosts from writing to a disk that both can reach.
 *
 * It is one sector. Its holder reads it, finds its own token there, and writes
 * it again with a higher count, every few seconds. Another host takes it only if
 * it is free, or has not changed for its timeout. That means waiting, which a
 * netlink handler must not do; so user space takes the lease, and hands its token
 * to attach. A holder that finds another token has lost the store, and fences it.
 *
 * A crash leaves the lease as it was, and the next host waits out the timeout.
 */
#include <linux/random.h>
#include <linux/utsname.h>

#include "store/internal.h"

static int read_lease(struct bs_lease *lease, struct bsf_lease *found)
{
	void *unit = lease->unit;

	if (bs_device_io(lease->dev, REQ_OP_READ | REQ_META | REQ_PRIO,
			 bsf_lease_unit(&lease->dev->sb), 1, unit))
		return -EIO;
	bsf_lease_decode(&lease->dev->sb, unit, found);
	return 0;
}

static int write_lease(struct bs_lease *lease)
{
	lease->state.beat++;
	bsf_lease_encode(&lease->dev->sb, &lease->state, lease->unit);
	if (bs_device_io(lease->dev, REQ_OP_WRITE | REQ_META | REQ_PRIO | REQ_FUA,
			 bsf_lease_unit(&lease->dev->sb), 1, lease->unit))
		return -EIO;
	return 0;
}

static u32 seconds_since_renewal(const struct bs_lease *lease)
{
	return div_u64(ktime_get_boottime_ns() - lease->renewed, NSEC_PER_SEC);
}

static int check_token(struct bs_lease *lease)
{
	struct bsf_lease found;
	int err = read_lease(lease, &found);

	if (err || found.token == lease->state.token)
		return err;
	if (found.host[0])
		bs_device_fence(lease->dev, "host %s has taken its lease", found.host);
	else
		bs_device_fence(lease->dev, "its lease was overwritten");
	return -ESTALE;
}

/* A write that was held up may have put our token back over that of the next holder. */
static int check_not_overtaken(struct bs_lease *lease)
{
	int err;

	mutex_lock(&lease->journal->commit_lock);
	err = bs_journal_verify_super(lease->journal);
	mutex_unlock(&lease->journal->commit_lock);
	if (err == -ESTALE)
		bs_device_fence(lease->dev,
				"another host took it while this one could not reach it");
	return err;
}

static int renew_once(struct bs_lease *lease)
{
	u32 promised = lease->state.timeout;
	u64 start = ktime_get_boottime_ns();
	int err = check_token(lease);

	lockdep_assert_held(&lease->lock);
	if (!err)
		err = write_lease(lease);
	if (!err && seconds_since_renewal(lease) >= promised)
		err = check_not_overtaken(lease);
	if (err)
		return err;
	lease->renewed = start;
	/* The timeout rises to four times what this renewal took, and falls by a second a beat. */
	lease->state.timeout = clamp(max(promised - 1, 4 * seconds_since_renewal(lease)),
				     BSF_LEASE_MIN_TIMEOUT, BSF_LEASE_MAX_TIMEOUT);
	return 0;
}

static void schedule_renewal(struct bs_lease *lease)
{
	queue_delayed_work(lease->journal->wq, &lease->work, BSF_LEASE_BEAT * HZ);
}

static bool lease_is_held(struct bs_lease *lease)
{
	return lease->state.token && READ_ONCE(lease->dev->state) != BLOBSTORE_STORE_FAILED;
}

int bs_lease_renew(struct bs_lease *lease)
{
	int err = 0;

	mutex_lock(&lease->lock);
	if (lease_is_held(lease)) {
		err = renew_once(lease);
		schedule_renewal(lease);
	}
	mutex_unlock(&lease->lock);
	return err;
}

static void lease_work(struct work_struct *work)
{
	struct bs_lease *lease = container_of(to_delayed_work(work), struct bs_lease, work);

	/* Waking renews it. */
	if (READ_ONCE(lease->dev->sleep.asleep) || bs_lease_renew(lease) != -EIO)
		return;
	mutex_lock(&lease->lock);
	if (bs_device_poll(lease->dev) != BLOBSTORE_STORE_FAILED && lease_is_held(lease) &&
	    seconds_since_renewal(lease) + BSF_LEASE_BEAT >= lease->state.timeout)
		bs_device_fence(lease->dev,
				"its lease could not be renewed, and may have been taken");
	mutex_unlock(&lease->lock);
}

static int start_holding(struct bs_lease *lease, const struct bsf_lease *from)
{
	int err;

	mutex_lock(&lease->lock);
	lease->state = *from;
	strscpy(lease->state.host, init_utsname()->nodename, sizeof(lease->state.host));
	lease->renewed = ktime_get_boottime_ns();
	err = write_lease(lease);
	if (err)
		lease->state.token = 0;
	else
		schedule_renewal(lease);
	mutex_unlock(&lease->lock);
	return err;
}

int bs_lease_adopt(struct bs_lease *lease, u64 token, struct bs_report *report)
{
	struct bsf_lease found;
	int err = read_lease(lease, &found);

	if (!lease->dev->writable) {
		if (!err && found.token)
			bs_note(report,
				"%s: host %s may be writing to this store; if so, its blobs will read wrongly here",
				lease->dev->path, found.host);
		return 0;
	}
	if (!err && found.token != token)
		return bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_LEASE_HELD,
			       "%s: host %s has just taken the store", lease->dev->path,
			       found.host);
	if (err || start_holding(lease, &found))
		return bs_fail(report, -EIO, BLOBSTORE_CAUSE_IO_ERROR,
			       "cannot renew the lease on %s", lease->dev->path);
	return 0;
}

int bs_lease_create(struct bs_lease *lease, struct bs_report *report)
{
	struct bsf_lease first = {
		.token = get_random_u64() | 1,
		.timeout = BSF_LEASE_MIN_TIMEOUT,
	};

	if (start_holding(lease, &first))
		return bs_fail(report, -EIO, BLOBSTORE_CAUSE_IO_ERROR, "cannot write a lease to %s",
			       lease->dev->path);
	return 0;
}

void bs_lease_release(struct bs_lease *lease)
{
	bool ours;

	mutex_lock(&lease->lock);
	ours = lease_is_held(lease) && !check_token(lease);
	lease->state.token = 0;
	if (ours)
		write_lease(lease);
	mutex_unlock(&lease->lock);
	cancel_delayed_work_sync(&lease->work);
}

int bs_lease_init(struct bs_lease *lease, struct bs_journal *journal)
{
	lease->dev = journal->dev;
	lease->journal = journal;
	mutex_init(&lease->lock);
	INIT_DELAYED_WORK(&lease->work, lease_work);
	lease->unit = bsf_alloc_units(1);
	return lease->unit ? 0 : -ENOMEM;
}

void bs_lease_destroy(struct bs_lease *lease)
{
	bsf_free(lease->unit);
}
