/* SPDX-License-Identifier: GPL-2.0 */
/* RCU and SRCU. A grace period ends as early as it may, so that a missing one shows. */
#ifndef SIM_RCU_H
#define SIM_RCU_H

struct rcu_head {
	struct rcu_head *next;
	void (*func)(struct rcu_head *head);
};

/* Zeroed, it is ready. */
struct srcu_struct {
	unsigned int readers[2];
	unsigned int index;
	bool flipping;
	wait_queue_head_t wait;
};

int srcu_read_lock(struct srcu_struct *srcu);
void srcu_read_unlock(struct srcu_struct *srcu, int index);
void synchronize_srcu(struct srcu_struct *srcu);
void rcu_read_lock(void);
void rcu_read_unlock(void);
void synchronize_rcu(void);
void call_rcu(struct rcu_head *head, void (*func)(struct rcu_head *head));
void rcu_barrier(void);
void sim_free_rcu(const void *memory);

#define init_srcu_struct(srcu)		(*(srcu) = (struct srcu_struct){}, 0)
#define cleanup_srcu_struct(srcu)	((void)WARN_ON((srcu)->readers[0] || (srcu)->readers[1]))
#define synchronize_srcu_expedited	synchronize_srcu
#define synchronize_rcu_expedited	synchronize_rcu
#define kfree_rcu(memory, member)	sim_free_rcu(memory)
#define kvfree_rcu			kfree_rcu
#define rcu_read_lock_held()		(!!current->rcu_depth)
#define rcu_dereference_check(p, safe)	(WARN_ON(!rcu_read_lock_held() && !(safe)), READ_ONCE(p))
#define rcu_dereference(p)		rcu_dereference_check(p, false)
#define rcu_dereference_protected(p, safe) (WARN_ON(!(safe)), (p))
#define rcu_dereference_raw		READ_ONCE
#define rcu_access_pointer		READ_ONCE
#define srcu_dereference(p, srcu)	READ_ONCE(p)
#define rcu_assign_pointer		WRITE_ONCE
#define RCU_INIT_POINTER		WRITE_ONCE
#define rcu_replace_pointer(p, value, safe) (WARN_ON(!(safe)), xchg(&(p), value))
#define RCU_INITIALIZER(p)		(p)
#define unrcu_pointer(p)		(p)

#endif
