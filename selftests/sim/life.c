// SPDX-License-Identifier: GPL-2.0
/*
 * A seed's run is a few lives. In each, tasks work on the attached store while its disk keeps a
 * record. That record is then cut in many places, and the next life starts from one more cut.
 */
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "ledger.h"

#define HANG_NS		(300 * NSEC_PER_SEC)
#define MOST_GUESTS	8

u64 last_tick;

static bool is_quiet;
static u32 steps_left, nr_tasks;
static wait_queue_head_t task_ended, quiet_ended;
static u64 last_progress, memory_failures_before;

bool is_excused(int err)
{
	switch (-err) {
	case ENOSPC:
		/* quota.c is stricter with guests. */
		return setting.profile->tight || setting.profile->limits;
	case ENOMEM:
		return sim_memory_failures != memory_failures_before;
	case EIO:
		return store_disk.errors || externals[0].disk.errors || externals[1].disk.errors;
	case EROFS:
		return store_disk.errors;
	default:
		return false;
	}
}

bool life_is_over(void)
{
	return !steps_left;
}

void life_end(void)
{
	steps_left = 0;
}

void life_progress(void)
{
	last_progress = sim_now;
}

void life_step(void)
{
	steps_left -= !!steps_left;
	counts.steps++;
	life_progress();
}

static void watchdog(void *unused)
{
	for (;;) {
		sim_sleep(HANG_NS / 8);
		sim_assert(sim_now - last_progress < HANG_NS, "hang: nothing has ended for %ld s",
			   HANG_NS / NSEC_PER_SEC);
	}
}

static void run_task(void *function)
{
	((void (*)(void *))function)(NULL);
	nr_tasks--;
	sim_wake_all(&task_ended);
}

static void start_tasks(const char *name, void (*function)(void *unused), u32 count)
{
	for (nr_tasks += count; count; count--)
		sim_spawn(name, run_task, function);
}

static void start_trouble(void)
{
	if (sim_one_in(4))
		sim_memory_fails = 4 << sim_below(6);
	if (sim_one_in(4)) {
		store_disk.fails = 100 << sim_below(4);
		store_disk.dies = sim_one_in(4);
	}
	if (sim_one_in(4))
		store_disk.stalls = 1000;
	for (int i = 0; i < EXTERNALS; i++) {
		externals[i].disk.fails = sim_one_in(8) ? 200 : 0;
		externals[i].disk.stalls = sim_one_in(8) ? 500 : 0;
	}
}

static void end_trouble(void)
{
	sim_memory_fails = 0;
	store_disk.fails = 0;
	store_disk.stalls = 0;
	for (int i = 0; i < EXTERNALS; i++) {
		externals[i].disk.fails = 0;
		externals[i].disk.stalls = 0;
	}
}

bool life_is_quiet(void)
{
	return is_quiet;
}

void life_wait_out_quiet(void)
{
	sim_wait(&quiet_ended, !is_quiet);
}

/* The odds of each fault change places with zeros. */
void life_set_quiet(bool quiet)
{
	static u32 memory, disks[1 + EXTERNALS];

	if (quiet == is_quiet)
		return;
	is_quiet = quiet;
	swap(sim_memory_fails, memory);
	swap(store_disk.fails, disks[EXTERNALS]);
	for (int i = 0; i < EXTERNALS; i++)
		swap(externals[i].disk.fails, disks[i]);
	sim_wake_all(&quiet_ended);
}

/* Once the store is detached, nothing that has been done to it is an excuse. */
static void forget_trouble(void)
{
	counts.no_memory = sim_memory_failures;
	memory_failures_before = sim_memory_failures;
	store_disk.errors = 0;
	for (int i = 0; i < EXTERNALS; i++)
		externals[i].disk.errors = 0;
}

void attach_in_trouble(void)
{
	int err = -ENOMEM;

	for (u32 odds = 8; err; odds += odds / 2) {
		sim_memory_fails = odds;
		err = store_attach(PLAINLY);
		/* Only its reply may have been lost. */
		if (store_disk.gendisk->part0->holders)
			break;
	}
	end_trouble();
	store_detach(true);
	forget_trouble();
}

static void vary_parameters(void)
{
	struct queue_limits *limits = &store_disk.gendisk->queue->limits;

	limits->max_hw_sectors = sim_one_in(4) ? 8 << sim_below(6) : 2560;
	limits->max_segments = sim_one_in(4) ? 1 + sim_below(8) : 128;
	limits->max_segment_size = sim_one_in(4) ? PAGE_SIZE : SZ_64K;
	limits->virt_boundary_mask = sim_one_in(4) ? PAGE_SIZE - 1 : 0;
	sim_slice = 2 << 2 * sim_below(6);
	sim_parameter_set("inline_submit", !sim_one_in(6));
	sim_parameter_set("commit_interval_ms", sim_one_in(2) ? 5000 : 1 + sim_below(50));
	sim_parameter_set("checksum_cache_pages", sim_one_in(2) ? 8192 : sim_below(3));
	sim_parameter_set("map_cache_pages", sim_one_in(2) ? 65536 : sim_below(6));
	sim_parameter_set("read_gap_kb", sim_one_in(4) ? sim_below(256) : 64);
}

static void live(void)
{
	bool writable;

	vary_parameters();
	if (setting.profile->spdk && sim_one_in(2))
		store_start_settling();
	start_trouble();
	steps_left = setting.profile->steps;
	start_tasks("guest", guest_task, 1 + sim_below(MOST_GUESTS));
	start_tasks("admin", admin_task, 1 + sim_below(2));
	start_tasks("observer", observer_task, 1);
	sim_wait(&task_ended, !nr_tasks);
	end_trouble();

	if (sim_one_in(2)) {
		store_await_jobs();
		if (store_rest())
			ledger_settle();
	}
	for_each_blob()
		if (blob->now && blob->devt && !blob->reserved)
			verify_blob(blob->now, blob->devt);
	writable = store_is_writable();
	counts.failed_stores += !writable;
	sim_trace("detach");
	if (!store_detach(sim_one_in(3)) && writable && !store_disk.dead) {
		for_each_blob()
			if (blob->now)
				content_flushed(blob->now->content, tick());
		check_image(&store_disk.image, "after a detach");
	}
	forget_trouble();
}

/* In a process of its own, since a module that is loaded again has fresh variables. */
static void load_in_trouble(void)
{
	int status = -1, err;

	fflush(stdout);
	if (fork()) {
		wait(&status);
		sim_assert(!status, "the module does not survive a load without memory");
		return;
	}
	sim_memory_fails = 8;
	err = sim_module.init();
	sim_assert(!err || err == -ENOMEM, "loading the module fails with error %d", -err);
	if (!err)
		sim_module.exit();
	sim_check_leaks();
	exit(0);
}

static void unload_module(void)
{
	/* A read of an external parent may outlast the detach, and keeps the module meanwhile. */
	for (u32 seconds = 0; sim_module.users && seconds < 60; seconds++)
		sim_sleep(NSEC_PER_SEC);
	sim_assert(!sim_module.users, "leak: the module is still in use");
	sim_module.exit();
	rcu_barrier();
	sim_check_files();
	store_destroy();
	sim_check_leaks();
}

static void draw_geometry(void)
{
	const struct profile *profile = setting.profile;
	bool native = !profile->spdk && !profile->converts;

	setting.sector_size = profile->small_sectors || sim_one_in(4) ? BLOCK : SECTOR_SIZE;
	setting.blob_sector = setting.sector_size;
	if (profile->small_sectors || (native && sim_one_in(2)))
		setting.blob_sector = SECTOR_SIZE;
	setting.exact = profile->small_sectors || (native && sim_one_in(3));
}

void run_seed(void)
{
	struct record record;
	struct image image;

	life_progress();
	sim_spawn("watchdog", watchdog, NULL);
	if (sim_one_in(4))
		load_in_trouble();
	sim_assert(!sim_module.init(), "the module cannot be loaded");
	draw_geometry();
	sim_listener = observe_event;
	windows_place();
	image = store_create();
	disk_load(&store_disk, &image, &record);
	store_attach(PLAINLY);
	if (setting.profile->spdk && setting.profile->by_block)
		sim_assert(store_convert(true), "an empty store cannot be converted");
	for (u32 life = 0; life < setting.lives; life++) {
		u64 from = tick(), to;

		live();
		to = tick();
		sim_slice = 1000;
		cut_many(&record, from, to, setting.profile->cuts * setting.cut_factor);
		cut_and_go_on(&record, sim_one_in(4) ? to : record_pick(&record, from, to));
	}
	store_empty();
	if (setting.profile->crowd)
		delete_crowd(&record);
	store_detach(false);
	check_image(&store_disk.image, "at the end");
	record_free(&record);
	unload_module();
}
