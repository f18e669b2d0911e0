// SPDX-License-Identifier: GPL-2.0
/*
 * Judging snapshots, deleting those that no rule keeps, and telling of it.
 *
 * A plan is made from a listing, and others may hold, open or rename a snapshot after
 * that. The module then refuses the whole request, which is split until the snapshot
 * in the way stands alone.
 */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "plan.h"

#define RULE_REASONS	((1U << NR_RULES) - 1)

uint64_t wall_clock(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

static struct verdict *new_verdict(struct plan *plan, const struct blobstore_record *member,
				   const char *name, const char *volume)
{
	struct verdict *verdict;

	plan->verdicts = must(reallocarray(plan->verdicts, plan->count + 1, sizeof(*verdict)));
	verdict = &plan->verdicts[plan->count++];
	*verdict = (struct verdict){
		.store = must(strdup(blobstore_text(member, BLOBSTORE_A_STORE))),
		.name = must(strdup(name)),
		.volume = volume ? must(strdup(volume)) : NULL,
	};
	if (volume_uuid(member))
		memcpy(verdict->volume_uuid, volume_uuid(member), sizeof(verdict->volume_uuid));
	return verdict;
}

struct verdict *plan_add(struct plan *plan, const struct blobstore_record *snapshot)
{
	struct verdict *verdict = new_verdict(plan, snapshot,
					      blobstore_text(snapshot, BLOBSTORE_A_NAME),
					      blobstore_text(snapshot, BLOBSTORE_A_VOLUME));

	verdict->candidate.created = blobstore_number(snapshot, BLOBSTORE_A_CREATED);
	if (blobstore_has(snapshot, BLOBSTORE_A_HOLD))
		verdict->candidate.reasons |= 1U << KEEP_HELD;
	if (blobstore_number(snapshot, BLOBSTORE_A_OPEN))
		verdict->candidate.reasons |= 1U << KEEP_OPEN;
	return verdict;
}

void plan_add_imagined(struct plan *plan, const struct blobstore_record *volume, const char *name)
{
	struct verdict *verdict = new_verdict(plan, volume, name,
					      blobstore_text(volume, BLOBSTORE_A_NAME));
	uint64_t now = wall_clock();

	verdict->candidate.created = now;
	verdict->taken = true;
	/* It is older than those that are dated in the future. */
	for (; verdict > plan->verdicts + plan->judged && verdict[-1].candidate.created > now;
	     verdict--) {
		struct verdict later = verdict[-1];

		verdict[-1] = *verdict;
		*verdict = later;
	}
}

void plan_judge(struct plan *plan, const struct keep_rules *rules)
{
	size_t first = plan->judged, count = plan->count - first;
	struct candidate *candidates = must(calloc(count + 1, sizeof(*candidates)));

	for (size_t i = 0; i < count; i++)
		candidates[i] = plan->verdicts[first + i].candidate;
	apply_rules(rules, wall_clock(), candidates, count);
	for (size_t i = 0; i < count; i++)
		plan->verdicts[first + i].candidate = candidates[i];
	plan->judged = plan->count;
	free(candidates);
}

void plan_free(struct plan *plan)
{
	for (size_t i = 0; i < plan->count; i++) {
		free(plan->verdicts[i].store);
		free(plan->verdicts[i].name);
		free(plan->verdicts[i].volume);
	}
	free(plan->verdicts);
}

/* The snapshots that are to go, and their names as the library reads them. */
struct victims {
	struct verdict **verdicts;
	const char **names;
	size_t count;
};

static void list_victims(const struct plan *plan, struct victims *victims)
{
	victims->verdicts = must(calloc(plan->count + 1, sizeof(*victims->verdicts)));
	victims->names = must(calloc(plan->count + 1, sizeof(*victims->names)));
	victims->count = 0;
	for (size_t i = 0; i < plan->count; i++) {
		struct verdict *verdict = &plan->verdicts[i];
		char *name;

		if (verdict->candidate.reasons)
			continue;
		if (asprintf(&name, "%s/%s", as_typed(verdict->store).text,
			     as_typed(verdict->name).text) < 0)
			must(NULL);
		victims->verdicts[victims->count] = verdict;
		victims->names[victims->count++] = name;
	}
}

static void free_victims(struct victims *victims)
{
	for (size_t i = 0; i < victims->count; i++)
		free((char *)victims->names[i]);
	free(victims->names);
	free(victims->verdicts);
}

static struct victims slice(struct victims victims, size_t first, size_t end)
{
	return (struct victims){ victims.verdicts + first, victims.names + first, end - first };
}

/*
 * The name may be another blob's by now, or the snapshot may have been made writable.
 * If the query fails, so will the deletion, which reports it.
 */
static bool has_changed(const struct verdict *verdict, const char *name)
{
	struct blobstore_record *blob;
	bool changed;

	if (blobstore_get_blob(library(), name, &blob))
		return false;
	changed = heads_volume(blob) || !volume_uuid(blob) ||
		  memcmp(volume_uuid(blob), verdict->volume_uuid, sizeof(verdict->volume_uuid)) ||
		  blobstore_number(blob, BLOBSTORE_A_CREATED) != verdict->candidate.created;
	blobstore_record_free(blob);
	return changed;
}

static enum keep_reason reason_for(enum blobstore_cause cause)
{
	switch (cause) {
	case BLOBSTORE_CAUSE_HELD:
		return KEEP_HELD;
	case BLOBSTORE_CAUSE_BLOB_OPEN:
		return KEEP_OPEN;
	case BLOBSTORE_CAUSE_BLOB_BUSY:
	case BLOBSTORE_CAUSE_JOB_RUNNING:
		return KEEP_BUSY;
	case BLOBSTORE_CAUSE_NO_BLOB:
	case BLOBSTORE_CAUSE_CHANGED:
		return KEEP_CHANGED;
	default:
		return KEEP_FAILED;
	}
}

static bool concerns_whole_store(enum blobstore_cause cause)
{
	return cause == BLOBSTORE_CAUSE_NO_STORE || cause == BLOBSTORE_CAUSE_STORE_READ_ONLY ||
	       cause == BLOBSTORE_CAUSE_STORE_FAILED || cause == BLOBSTORE_CAUSE_NOT_PRIVILEGED;
}

/* They share a store, and fit one request. */
static int delete_victims(struct victims victims)
{
	enum blobstore_cause cause = BLOBSTORE_CAUSE_CHANGED;
	size_t checked_count = 0, half = victims.count / 2;
	enum keep_reason reason;
	int status = STATUS_OK, second;

	while (checked_count < victims.count &&
	       !has_changed(victims.verdicts[checked_count], victims.names[checked_count]))
		checked_count++;
	if (checked_count == victims.count) {
		status = blobstore_delete(library(), victims.names, victims.count, NULL);
		if (!status)
			return STATUS_OK;
		cause = last_cause();
	}
	if (half && !concerns_whole_store(cause)) {
		status = delete_victims(slice(victims, 0, half));
		second = delete_victims(slice(victims, half, victims.count));
		return status ?: second;
	}
	reason = reason_for(cause);
	for (size_t i = 0; i < victims.count; i++)
		victims.verdicts[i]->candidate.reasons = 1U << reason;
	return reason == KEEP_FAILED ? checked(status) : STATUS_OK;
}

static int delete_all(struct victims victims)
{
	int first_failure = STATUS_OK;

	for (size_t first = 0, end = 0; first < victims.count; first = end) {
		int status;

		while (end < victims.count && end - first < BLOBSTORE_ITEMS_MAX &&
		       !strcmp(victims.verdicts[end]->store, victims.verdicts[first]->store))
			end++;
		status = delete_victims(slice(victims, first, end));
		first_failure = first_failure ?: status;
	}
	return first_failure;
}

static int measure(struct victims victims, uint64_t *freed)
{
	struct blobstore_record *result;
	int status = checked(blobstore_delete_dry_run(library(), victims.names, victims.count, NULL,
						      &result));

	*freed = blobstore_number(result, BLOBSTORE_F_FREED);
	blobstore_record_free(result);
	return status;
}

static struct json_object *verdict_json(const struct verdict *verdict)
{
	struct json_object *row = new_object(), *reasons = new_array();

	add_text(row, "store", verdict->store);
	add_text(row, "name", verdict->name);
	add_text(row, "volume", verdict->volume);
	if (verdict->candidate.created)
		add_number(row, "created", verdict->candidate.created / NS_PER_SECOND);
	else
		add_text(row, "created", NULL);
	for (int reason = 0; reason < NR_KEEP_REASONS; reason++)
		if (verdict->candidate.reasons & 1U << reason)
			json_object_array_add(reasons, json_text(keep_reason_names[reason]));
	json_object_object_add(row, "reasons", reasons);
	return row;
}

/* @freed is NULL unless this is a dry run. */
static void print_plan_json(const struct plan *plan, const uint64_t *freed)
{
	struct json_object *taken = new_array(), *kept = new_array(), *deleted = new_array();
	struct json_object *report = new_object();

	for (size_t i = 0; i < plan->count; i++) {
		const struct verdict *verdict = &plan->verdicts[i];

		if (verdict->taken)
			json_object_array_add(taken, verdict_json(verdict));
		else
			json_object_array_add(verdict->candidate.reasons ? kept : deleted,
					      verdict_json(verdict));
	}
	json_object_object_add(report, "taken", taken);
	json_object_object_add(report, "kept", kept);
	json_object_object_add(report, "deleted", deleted);
	if (freed)
		add_number(report, "freed", *freed);
	add_error(report, plan->status);
	print_json(report);
}

static int print_plan_table(const struct plan *plan, const struct args *args, bool brief)
{
	static const struct column columns[] = {
		{ "action", COLUMN_TEXT, true },
		{ "store", COLUMN_TEXT, true },
		{ "name", COLUMN_TEXT, true },
		{ "created", COLUMN_TIME, true },
		{ "reasons", COLUMN_TEXT, true },
		{}
	};
	/* The command has no columns of its own, since its JSON is more than this table. */
	const struct command table = { .name = args->command->name, .columns = columns };
	struct json_object *rows = new_array();

	for (size_t i = 0; i < plan->count; i++) {
		const struct verdict *verdict = &plan->verdicts[i];
		unsigned int reasons = verdict->candidate.reasons;
		struct json_object *row;

		if (brief && !verdict->taken && reasons & RULE_REASONS)
			continue;
		row = verdict_json(verdict);
		add_text(row, "action", verdict->taken ? "take" : reasons ? "keep" : "delete");
		json_object_array_add(rows, row);
	}
	return print_table(&(struct args){ .command = &table }, rows);
}

int plan_carry_out(struct plan *plan, const struct args *args, bool brief)
{
	bool dry_run = opt_flag(args, "dry-run");
	struct victims victims;
	uint64_t freed = 0;
	int status;

	list_victims(plan, &victims);
	status = dry_run ? measure(victims, &freed) : delete_all(victims);
	plan_note_status(plan, status);
	if (opt_flag(args, "json")) {
		print_plan_json(plan, dry_run && !status ? &freed : NULL);
	} else {
		print_plan_table(plan, args, brief);
		if (dry_run && !status)
			printf("would delete %zu snapshot%s and free %s (%" PRIu64 " bytes)\n",
			       victims.count, victims.count == 1 ? "" : "s", human_size(freed).text,
			       freed);
	}
	free_victims(&victims);
	return plan->status;
}
