// SPDX-License-Identifier: GPL-2.0
/* Changing and sorting linked lists. */
#include "kernel.h"

static void join(struct list_head *first, struct list_head *second)
{
	first->next = second;
	second->prev = first;
}

static void check_links(const struct list_head *node)
{
	sim_assert(node->next != SIM_POISON && node->next->prev == node && node->prev->next == node,
		   "a list is corrupt");
}

void INIT_LIST_HEAD(struct list_head *head)
{
	join(head, head);
}

void list_add(struct list_head *node, struct list_head *after)
{
	check_links(after);
	sim_assert(node != after && node != after->next, "an entry is added to a list twice");
	join(node, after->next);
	join(after, node);
}

void list_add_tail(struct list_head *node, struct list_head *before)
{
	list_add(node, before->prev);
}

void list_del(struct list_head *node)
{
	check_links(node);
	join(node->prev, node->next);
	*node = (struct list_head){ SIM_POISON, SIM_POISON };
}

void list_del_init(struct list_head *node)
{
	list_del(node);
	INIT_LIST_HEAD(node);
}

void list_move(struct list_head *node, struct list_head *after)
{
	list_del(node);
	list_add(node, after);
}

void list_move_tail(struct list_head *node, struct list_head *before)
{
	list_del(node);
	list_add_tail(node, before);
}

void list_splice(const struct list_head *list, struct list_head *after)
{
	if (list_empty(list))
		return;
	join(list->prev, after->next);
	join(after, list->next);
}

void list_splice_init(struct list_head *list, struct list_head *after)
{
	list_splice(list, after);
	INIT_LIST_HEAD(list);
}

/* By insertion, which is stable. */
void list_sort(void *context, struct list_head *head,
	       int (*compare)(void *, const struct list_head *, const struct list_head *))
{
	for (struct list_head *node = head->next, *next; node != head; node = next) {
		struct list_head *after = node->prev;

		next = node->next;
		while (after != head && compare(context, after, node) > 0)
			after = after->prev;
		list_move(node, after);
	}
}

void hlist_add_head(struct hlist_node *node, struct hlist_head *head)
{
	*node = (struct hlist_node){ head->first, &head->first };
	if (node->next)
		node->next->pprev = &node->next;
	head->first = node;
}

void hlist_del(struct hlist_node *node)
{
	*node->pprev = node->next;
	if (node->next)
		node->next->pprev = node->pprev;
	*node = (struct hlist_node){ SIM_POISON, SIM_POISON };
}

void hlist_del_init(struct hlist_node *node)
{
	if (node->pprev)
		hlist_del(node);
	INIT_HLIST_NODE(node);
}

bool llist_add(struct llist_node *node, struct llist_head *head)
{
	sim_preempt();
	node->next = head->first;
	head->first = node;
	return !node->next;
}

struct llist_node *llist_reverse_order(struct llist_node *node)
{
	struct llist_node *reversed = NULL;

	while (node) {
		swap(node->next, reversed);
		swap(node, reversed);
	}
	return reversed;
}
