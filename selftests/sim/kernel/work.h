/* SPDX-License-Identifier: GPL-2.0 */
/* Workqueues. */
#ifndef SIM_WORK_H
#define SIM_WORK_H

struct work_struct;
typedef void (*work_func_t)(struct work_struct *work);

struct work_struct {
	work_func_t func;
	const char *name;
	struct sim_job *queued;
	bool timed;		/* it is delayed work whose timer runs */
	unsigned int cancelling;
};

struct delayed_work {
	struct work_struct work;
	struct workqueue_struct *wq;
	struct sim_timer timer;
};

enum {
	WQ_UNBOUND = 0x1,
	WQ_MEM_RECLAIM = 0x2,
	WQ_HIGHPRI = 0x4,
	WQ_FREEZABLE = 0x8,
	WQ_MAX_ACTIVE = 512,
	WORK_BUSY_PENDING = 0x1,
	WORK_BUSY_RUNNING = 0x2,
};

extern struct workqueue_struct *system_wq;
#define system_unbound_wq	system_wq
#define system_freezable_wq	system_wq
#define system_long_wq		system_wq

#define SIM_WORK(function)		{ .func = (function), .name = #function }
#define DECLARE_WORK(name, function)	struct work_struct name = SIM_WORK(function)
#define INIT_WORK(work, function)	(*(work) = (struct work_struct)SIM_WORK(function))
#define INIT_WORK_ONSTACK		INIT_WORK
#define INIT_DELAYED_WORK(at, function)	(*(at) = (struct delayed_work){ SIM_WORK(function) })
#define destroy_work_on_stack(work)	((void)WARN_ON((work)->queued))
#define to_delayed_work(at)		container_of(at, struct delayed_work, work)
#define work_pending(work)		(work_busy(work) & WORK_BUSY_PENDING)
#define delayed_work_pending(at)	work_pending(&(at)->work)
#define schedule_work(work)		queue_work(system_wq, work)
#define alloc_workqueue(name, flags, width, ...)	sim_alloc_workqueue(width, SIM_HERE)
#define alloc_ordered_workqueue(name, flags, ...)	sim_alloc_workqueue(1, SIM_HERE)

struct workqueue_struct *sim_alloc_workqueue(unsigned int width, const char *where);
void flush_workqueue(struct workqueue_struct *wq);
void drain_workqueue(struct workqueue_struct *wq);
void destroy_workqueue(struct workqueue_struct *wq);
bool queue_work(struct workqueue_struct *wq, struct work_struct *work);
bool flush_work(struct work_struct *work);
bool cancel_work(struct work_struct *work);
bool cancel_work_sync(struct work_struct *work);
unsigned int work_busy(struct work_struct *work);
struct work_struct *current_work(void);
bool queue_delayed_work(struct workqueue_struct *wq, struct delayed_work *work,
			unsigned long delay);
bool mod_delayed_work(struct workqueue_struct *wq, struct delayed_work *work, unsigned long delay);
bool flush_delayed_work(struct delayed_work *work);

#define cancel_delayed_work(at)		cancel_work(&(at)->work)
#define cancel_delayed_work_sync(at)	cancel_work_sync(&(at)->work)

#endif
