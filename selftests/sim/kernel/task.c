// SPDX-License-Identifier: GPL-2.0
/* The scheduler: tasks are coroutines, and time passes only as it says. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#endif

#include "kernel.h"

#define MAX_TASKS	4096
#define SWITCH_NS	500

struct fiber {
	struct task_struct task;
	void (*run)(void *argument);	/* NULL while it is spare */
	void *argument;
	bool started, blocked;
	struct sim_timer timeout;
	void *registers[5];
};

struct task_struct *current;
u64 sim_now = NSEC_PER_SEC;
unsigned int sim_slice = 50;
int sim_slice_left;
u64 sim_stolen;

static struct fiber *all[MAX_TASKS], *runnable[MAX_TASKS], *spare[MAX_TASKS];
static unsigned int nr_all, nr_runnable, nr_spare;
static LIST_HEAD(timers);

static struct fiber *fiber_of(struct task_struct *task)
{
	return container_of(task, struct fiber, task);
}

void sim_timer_start(struct sim_timer *timer, u64 delay, void (*fire)(struct sim_timer *timer))
{
	struct sim_timer *later;

	sim_timer_stop(timer);
	timer->due = sim_now + delay;
	timer->fire = fire;
	list_for_each_entry(later, &timers, node)
		if (later->due > timer->due)
			break;
	list_add_tail(&timer->node, SIM_LINK(later, node));
}

bool sim_timer_stop(struct sim_timer *timer)
{
	if (!timer->due)
		return false;
	list_del(&timer->node);
	timer->due = 0;
	return true;
}

static struct fiber *pick(void)
{
	struct fiber *next;
	unsigned int index;

	sim_now += SWITCH_NS;
	while (!list_empty(&timers)) {
		struct sim_timer *timer = list_first_entry(&timers, struct sim_timer, node);

		if (timer->due > sim_now && nr_runnable)
			break;
		sim_now = max(sim_now, timer->due);
		sim_timer_stop(timer);
		timer->fire(timer);
	}
	sim_assert(nr_runnable, "deadlock: every task waits");
	index = sim_below(nr_runnable);
	next = runnable[index];
	runnable[index] = runnable[--nr_runnable];
	sim_slice_left = sim_below(2 * sim_slice);
	return next;
}

static void fiber_main(void);

/* Only a stack's first entry takes a system call. */
static noinline __attribute__((no_sanitize_address)) void enter(struct fiber *fiber)
{
	static ucontext_t context;

	current = &fiber->task;
	if (fiber->started)
		__builtin_longjmp(fiber->registers, 1);
	fiber->started = true;
	getcontext(&context);
	context.uc_stack = (stack_t){ .ss_sp = current->stack, .ss_size = THREAD_SIZE };
	makecontext(&context, fiber_main, 0);
	setcontext(&context);
}

static void reschedule(void)
{
	struct fiber *self = fiber_of(current), *next = pick();
	void *shadow __maybe_unused;

	if (next == self)
		return;
	__sanitizer_start_switch_fiber(&shadow, next->task.stack, THREAD_SIZE);
	if (!__builtin_setjmp(self->registers))
		enter(next);
	__sanitizer_finish_switch_fiber(shadow, NULL, NULL);
}

static void fiber_main(void)
{
	struct fiber *self = fiber_of(current);

	__sanitizer_finish_switch_fiber(NULL, NULL, NULL);
	for (;;) {
		self->run(self->argument);
		sim_assert(!current->nr_held && !current->atomic && !current->irqs_off &&
			   !current->rcu_depth, "%s ends with a lock held", current->name);
		self->run = NULL;
		spare[nr_spare++] = self;
		reschedule();
	}
}

static struct fiber *new_fiber(void)
{
	struct fiber *fiber = calloc(1, sizeof(*fiber));
	void *guard = mmap(NULL, PAGE_SIZE + THREAD_SIZE, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	sim_assert(nr_all < MAX_TASKS && fiber && guard != MAP_FAILED &&
		   !mprotect(guard, PAGE_SIZE, PROT_NONE), "too many tasks");
	fiber->task.stack = guard + PAGE_SIZE;
	all[nr_all++] = fiber;
	return fiber;
}

struct task_struct *sim_spawn(const char *name, void (*run)(void *argument), void *argument)
{
	struct fiber *fiber = nr_spare ? spare[--nr_spare] : new_fiber();

	memset(&fiber->task, 0, offsetof(struct task_struct, held));
	fiber->task.name = name;
	fiber->task.cpu = sim_below(SIM_CPUS);
	fiber->task.fs = &sim_fs;
	fiber->run = run;
	fiber->argument = argument;
	runnable[nr_runnable++] = fiber;
	return &fiber->task;
}

void sim_run(void (*first)(void *argument), void *argument)
{
	struct fiber *fiber;

	sim_spawn("main", first, argument);
	fiber = pick();
	__sanitizer_start_switch_fiber(NULL, fiber->task.stack, THREAD_SIZE);
	enter(fiber);
	abort();
}

void sim_show_tasks(void)
{
	for (unsigned int i = 0; i < nr_all; i++) {
		struct task_struct *task = &all[i]->task;

		if (!all[i]->run)
			continue;
		fprintf(stderr, "  %s %s%s", task->name, all[i]->blocked ? "waits at " : "runs",
			all[i]->blocked ? task->waits_at : "");
		for (unsigned int held = 0; held < task->nr_held; held++)
			fprintf(stderr, ", holds %s", task->held[held]->name);
		fputc('\n', stderr);
	}
}

void sim_wake(struct task_struct *task)
{
	struct fiber *fiber = fiber_of(task);

	if (!fiber->blocked)
		return;
	fiber->blocked = false;
	sim_timer_stop(&fiber->timeout);
	runnable[nr_runnable++] = fiber;
}

void sim_kill(struct task_struct *task)
{
	task->killed = true;
	sim_wake(task);
}

static void time_out(struct sim_timer *timer)
{
	sim_wake(&container_of(timer, struct fiber, timeout)->task);
}

void sim_block(const char *where, u64 timeout)
{
	struct fiber *self = fiber_of(current);

	self->blocked = true;
	current->waits_at = where;
	if (timeout)
		sim_timer_start(&self->timeout, timeout, time_out);
	reschedule();
}

void sim_sleep(u64 ns)
{
	for (u64 end = sim_now + ns; sim_now < end;)
		sim_block("a sleep", end - sim_now);
}

u64 sim_some_time(void)
{
	return 1 + sim_below(NSEC_PER_USEC << sim_below(sim_one_in(8) ? 14 : 8));
}

void sim_pause(u64 ns)
{
	sim_stolen += ns;
	sim_block("a preemption", ns);
}

/* A pause lets whole requests overtake this task, where a mere switch would not. */
void sim_yield(void)
{
	if (sim_one_in(4)) {
		sim_pause(sim_some_time());
		return;
	}
	runnable[nr_runnable++] = fiber_of(current);
	reschedule();
}

void sim_might_sleep(const char *where)
{
	sim_assert(!current->in_interrupt && !current->atomic && !current->irqs_off &&
		   !current->rcu_depth, "%s may sleep in atomic context, at %s", current->name,
		   where);
	sim_preempt();
}

void sim_wait_prepare(wait_queue_head_t *queue, struct sim_waiter *waiter)
{
	*waiter = (struct sim_waiter){ .next = queue->first, .task = current };
	queue->first = waiter;
}

void sim_wait_finish(wait_queue_head_t *queue, struct sim_waiter *waiter)
{
	struct sim_waiter **link = &queue->first;

	if (waiter->woken)
		return;
	while (*link != waiter)
		link = &(*link)->next;
	*link = waiter->next;
}

void sim_wake_all(wait_queue_head_t *queue)
{
	for (; queue->first; queue->first = queue->first->next) {
		queue->first->woken = true;
		sim_wake(queue->first->task);
	}
}

void complete(struct completion *completion)
{
	sim_preempt();
	completion->done += completion->done != UINT_MAX;
	sim_wake_all(&completion->wait);
}

void complete_all(struct completion *completion)
{
	sim_preempt();
	completion->done = UINT_MAX;
	sim_wake_all(&completion->wait);
}

bool try_wait_for_completion(struct completion *completion)
{
	if (!completion->done)
		return false;
	completion->done -= completion->done != UINT_MAX;
	return true;
}
