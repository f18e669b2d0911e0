// SPDX-License-Identifier: GPL-2.0
/* An administrator: it draws commands, and holds each to promise 2 while guests go on. */
#include "admin.h"

#define POLL_NS (20 * NSEC_PER_USEC)

static bool one_is_alone;
static u32 nr_running;
static wait_queue_head_t turn_ended;

static bool suits(const struct blob *blob, const void *context)
{
	const struct plan *plan = context;
	const struct version *now = blob->now;

	return !blob->claimed && !(plan->needs & (now->read_only ? WRITABLE : READ_ONLY)) &&
	       !(plan->needs & (now->standing.is_head ? SNAPSHOT : HEAD)) &&
	       (now->standing.holds || !(plan->needs & HELD)) &&
	       (blob->devt || !(plan->needs & VISIBLE)) &&
	       (!(plan->needs & LIKE_FIRST) || now->checksums == plan->blobs[0]->now->checksums);
}

static void take(struct plan *plan, struct blob *blob)
{
	blob->claimed = true;
	plan->blobs[plan->count++] = blob;
}

static void await_closing(const struct blob *blob)
{
	for (u64 pause = POLL_NS; blob->users; pause += pause / 2)
		sim_sleep(pause);
}

static void claim(struct plan *plan, struct blob *blob, u32 needs)
{
	take(plan, blob);
	blob->reserved = needs & CLOSED;
	if (blob->reserved)
		await_closing(blob);
}

struct blob *plan_claim(struct plan *plan, u32 needs)
{
	struct blob *blob;

	plan->needs = needs;
	blob = pick_blob(suits, plan);
	if (blob)
		claim(plan, blob, needs);
	return blob;
}

static u32 place_of(const struct plan *plan, const struct blob *blob)
{
	u32 place = 0;

	while (place < plan->count && plan->blobs[place] != blob)
		place++;
	return place;
}

/* No snapshot joins the volume meanwhile, since that takes its head. */
bool plan_claim_snapshots(struct plan *plan, const struct blob *head, u32 needs)
{
	for_each_blob() {
		if (!blob->now || !is_member(blob->now, &head->now->standing) ||
		    place_of(plan, blob) < plan->count)
			continue;
		if (blob->claimed)
			return false;
		claim(plan, blob, needs);
	}
	return true;
}

struct version *plan_change(struct plan *plan, struct blob *blob)
{
	struct version *version = arena_zalloc(sizeof(*version));

	if (blob->now)
		*version = *blob->now;
	version->older = blob->latest;
	version->command = plan->command;
	plan->versions[place_of(plan, blob)] = version;
	return version;
}

void plan_rename(struct version *version, u32 index)
{
	static u32 last_name;

	snprintf(version->name, sizeof(version->name), "%u.%u", index, ++last_name);
}

struct version *plan_create(struct plan *plan)
{
	struct blob *unused = blobs_end;
	struct version *version;
	u32 present = 0;

	for_each_blob() {
		if (blob->now || blob->claimed)
			present++;
		else
			unused = blob;
	}
	if (present >= setting.profile->blobs)
		return NULL;
	blobs_end += unused == blobs_end;
	take(plan, unused);
	version = plan_change(plan, unused);
	version->exists = true;
	version->standing = (struct standing){
		.is_head = true, .created = ktime_get_real_ns(), .created_later = true,
	};
	plan_rename(version, unused - blobs);
	return version;
}

struct call *plan_call(struct plan *plan, enum blobstore_cmd cmd, int flags)
{
	call_again(&plan->call, cmd, flags);
	return &plan->call;
}

struct call *plan_call_on(struct plan *plan, enum blobstore_cmd cmd, const struct blob *blob)
{
	put_ref(plan_call(plan, cmd, 0), BLOBSTORE_A_BLOB, blob->now->name);
	return &plan->call;
}

/* A change of nothing has the module try again to make a device that it had no memory for. */
static void sight_with_device(struct blob *blob, struct sighting *sighting)
{
	struct call call;

	for (;;) {
		if (sight_blobs(sighting, blob))
			continue;
		if (!sighting->exists || sighting->hidden || sighting->devt || life_is_over())
			return;
		sim_assert(is_excused(-ENOMEM), "%s has no device", sighting->name);
		call_start(&call, BLOBSTORE_CMD_BLOB_SET, 0);
		put_ref(&call, BLOBSTORE_A_BLOB, sighting->name);
		put_bool(&call, HIDDEN, false);
		if (call_expect(&call) && !store_is_writable())
			life_end();
		call_end(&call);
	}
}

/* Narrows *outcomes, which has a bit for "nothing" and one for "all". False if it cannot tell. */
static bool find_outcome(struct blob *blob, struct version *version, u32 *outcomes)
{
	const struct version *choices[] = { version->older, version };
	u64 *stamps = NULL, from = tick();
	struct sighting sighting;

	sight_with_device(blob, &sighting);
	if (!blob->now || blob->reserved || !blob->devt)
		blob->devt = sighting.devt;
	/* A rollback or a new parent may show in the content alone. */
	if (*outcomes == 3 && blob->now && version->content != blob->now->content) {
		stamps = arena_alloc(nr_indexes * sizeof(*stamps));
		while (!sighting.devt || device_read_stamps(sighting.devt, sighting.size, stamps))
			if (life_is_over())
				return false;
	}
	for (int i = 0; i < 2; i++)
		if (!version_matches(choices[i], &sighting) ||
		    (stamps && find_wrong(choices[i], stamps, from, tick(), false) >= 0))
			*outcomes &= ~BIT(i);
	if (!*outcomes)
		trace_sighting(&sighting);
	sim_assert(*outcomes, "wrong blob: %s is not as the command should leave it",
		   version->name);
	if (*outcomes == 2 && version->exists)
		standing_learn(&version->standing, &sighting.standing);
	return true;
}

/* The blobs stay claimed and closed, so that no later version rests on what is not known. */
static void abandon(struct plan *plan)
{
	life_end();
	for (u32 i = 0; i < plan->count; i++)
		plan->blobs[i]->reserved = true;
	plan->count = 0;
}

/* False if it cannot be read. */
static bool take_effect(struct blob *blob, const struct version *version)
{
	bool was_reserved = blob->reserved;

	blob->reserved = true;
	while (version->exists && !version->content->base)
		if ((!blob->devt || verify_blob(version, blob->devt)) && life_is_over())
			return false;
	blob->now = version->exists ? version : NULL;
	blob->reserved = was_reserved;
	return true;
}

static void conclude(struct plan *plan, int err)
{
	u64 end = tick();
	u32 outcomes = err ? 3 : 2;
	bool known = !err || store_is_writable();

	for (u32 i = 0; i < plan->count; i++)
		if (plan->versions[i] && plan->versions[i]->content->to == NEVER)
			plan->versions[i]->content->to = end;
	for (u32 i = 0; i < plan->count && known; i++)
		known = !plan->versions[i] ||
			find_outcome(plan->blobs[i], plan->versions[i], &outcomes);
	if (!known) {
		abandon(plan);
		return;
	}
	plan->command->end = end;
	for (u32 i = 0; i < plan->count; i++) {
		if (!plan->versions[i])
			continue;
		if (outcomes & 1)
			plan->blobs[i]->latest = plan->versions[i]->older;
		else if (!take_effect(plan->blobs[i], plan->versions[i]))
			abandon(plan);
	}
}

static bool may_fail(const struct plan *plan, int err)
{
	if (plan->must_fail && plan->call.cause == plan->must_fail)
		return true;
	if (err == -ENOSPC && plan->frees)
		return false;
	if (err == -ENOSPC && setting.profile->limits && !setting.profile->tight)
		return plan->call.cause == BLOBSTORE_CAUSE_OVER_QUOTA ||
		       plan->call.cause == BLOBSTORE_CAUSE_RESERVATION;
	return is_excused(err) || -err == plan->refusals[0] || -err == plan->refusals[1] ||
	       (err == -EOPNOTSUPP && setting.profile->spdk);
}

static bool be_alone(struct plan *plan)
{
	if (one_is_alone)
		return false;
	one_is_alone = true;
	plan->alone = true;
	plan->sent = true;
	sim_wait(&turn_ended, nr_running == 1);
	return true;
}

bool plan_suspend(struct plan *plan)
{
	return be_alone(plan) && !sim_suspend();
}

bool plan_quieten(struct plan *plan)
{
	if (!be_alone(plan))
		return false;
	life_set_quiet(true);
	for_each_blob()
		await_closing(blob);
	return !life_is_over() && store_rest();
}

static void note_activity(const struct plan *plan, bool ended)
{
	for (u32 i = 0; i < plan->count; i++) {
		struct activity *activity = &plan->blobs[i]->activity;

		*(ended ? &activity->losses.ended : &activity->losses.begun) += 1;
		*(ended ? &activity->changes.ended : &activity->changes.begun) +=
			plan->upsets_limits;
	}
}

bool plan_send(struct plan *plan)
{
	bool killed = !plan->needs_socket && sim_one_in(16);
	int err;

	*plan->command = (struct command){ tick(), NEVER };
	for (u32 i = 0; i < plan->count; i++) {
		const struct version *version = plan->versions[i] ?: plan->blobs[i]->now;

		sim_trace("  %s %s, of %llu bytes", plan->versions[i] ? "changes" : "uses",
			  version->name, version->size);
		if (plan->versions[i])
			plan->blobs[i]->latest = plan->versions[i];
	}
	note_activity(plan, false);
	err = killed ? call_abort(&plan->call) : call_send(&plan->call);
	counts.kills += killed;
	plan->sent = true;
	sim_trace("the command of tick %llu returns %d %s", plan->command->start, err,
		  plan->call.error);
	sim_assert(!err || killed || may_fail(plan, err), "a command fails with error %d: %s", -err,
		   plan->call.error);
	sim_assert(err || !plan->must_fail, "a command is not refused for cause %u",
		   plan->must_fail);
	conclude(plan, err);
	note_activity(plan, true);
	return !err;
}

static u32 draw_kind(void)
{
	u32 total = 0, chosen = 0;

	for (u32 kind = 0; kinds[kind].name; kind++) {
		total += kinds[kind].weight;
		if (sim_below(total) < kinds[kind].weight)
			chosen = kind;
	}
	return chosen;
}

const char *command_name(unsigned int kind)
{
	return kinds[kind].name;
}

void admin_task(void *unused)
{
	while (!life_is_over()) {
		struct plan plan = { .command = arena_zalloc(sizeof(*plan.command)) };
		u32 kind = draw_kind();

		sim_wait(&turn_ended, !one_is_alone);
		nr_running++;
		sim_socket_open(&plan.call.socket);
		sim_trace("%s", kinds[kind].name);
		counts.succeeded[kind] += kinds[kind].run(&plan);
		call_end(&plan.call);
		for (u32 i = 0; i < plan.count; i++) {
			plan.blobs[i]->claimed = false;
			plan.blobs[i]->reserved = false;
		}
		if (plan.alone) {
			life_set_quiet(false);
			one_is_alone = false;
		}
		nr_running--;
		sim_wake_all(&turn_ended);
		if (plan.sent)
			life_step();
		sim_sleep(plan.sent ? sim_some_time() : POLL_NS);
	}
}
