// SPDX-License-Identifier: GPL-2.0
/* The lock-order check: a graph of which class has been taken inside which must have no cycle. */
#include "kernel.h"

#define CLASSES 256

struct lock_class {
	const char *name;
	const char *in_interrupt, *interruptible;	/* where it was taken so */
	const char *inner[CLASSES];			/* where each was taken inside it */
};

static struct lock_class classes[CLASSES];
static unsigned int nr_classes;

static unsigned int class_of(const struct lockdep_map *lock)
{
	static const char *names[CLASSES];

	for (unsigned int i = 0; i < nr_classes; i++)
		if (names[i] == lock->name)
			return i;
	sim_assert(nr_classes < CLASSES, "too many classes of lock");
	names[nr_classes] = lock->name;
	classes[nr_classes].name = lock->name;
	return nr_classes++;
}

/* Traces the path, if there is one. */
static bool leads_to(unsigned int from, unsigned int to)
{
	if (from == to)
		return true;
	for (unsigned int via = 0; via < nr_classes; via++) {
		if (classes[from].inner[via] && leads_to(via, to)) {
			sim_trace("%s was taken inside %s at %s", classes[via].name,
				  classes[from].name, classes[from].inner[via]);
			return true;
		}
	}
	return false;
}

static void check_interrupts(struct lock_class *class, const char *where)
{
	if (current->in_interrupt)
		class->in_interrupt = where;
	else if (!current->irqs_off)
		class->interruptible = where;
	sim_assert(!class->in_interrupt || !class->interruptible,
		   "lock order: %s is taken in an interrupt at %s, and with interrupts on at %s",
		   class->name, class->in_interrupt, class->interruptible);
}

void sim_check_order(const struct lockdep_map *lock, unsigned int how, const char *where)
{
	unsigned int inner = class_of(lock);

	check_interrupts(&classes[inner], where);
	for (unsigned int i = 0; i < current->nr_held; i++) {
		unsigned int outer = class_of(current->held[i]);

		if (classes[outer].inner[inner] || (outer == inner && how & SIM_NESTED))
			continue;
		sim_assert(!leads_to(inner, outer), "lock order: %s is taken inside %s at %s",
			   lock->name, classes[outer].name, where);
		classes[outer].inner[inner] = where;
	}
}
