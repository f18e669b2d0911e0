/* SPDX-License-Identifier: GPL-2.0 */
/* The three kinds of linked list. A change to one whose links disagree fails the run. */
#ifndef SIM_LIST_H
#define SIM_LIST_H

struct list_head {
	struct list_head *next, *prev;
};

#define LIST_HEAD_INIT(name)	{ &(name), &(name) }
#define LIST_HEAD(name)		struct list_head name = LIST_HEAD_INIT(name)
#define SIM_POISON		((void *)0x100)

void INIT_LIST_HEAD(struct list_head *head);
void list_add(struct list_head *node, struct list_head *after);
void list_add_tail(struct list_head *node, struct list_head *before);
void list_del(struct list_head *node);
void list_del_init(struct list_head *node);
void list_move(struct list_head *node, struct list_head *after);
void list_move_tail(struct list_head *node, struct list_head *before);
void list_splice(const struct list_head *list, struct list_head *after);
void list_splice_init(struct list_head *list, struct list_head *after);
void list_sort(void *context, struct list_head *head,
	       int (*compare)(void *, const struct list_head *, const struct list_head *));

#define list_splice_tail(list, head)		list_splice(list, (head)->prev)
#define list_splice_tail_init(list, head)	list_splice_init(list, (head)->prev)
#define list_empty(head)			((head)->next == (head))
#define list_empty_careful			list_empty
#define list_is_last(node, head)		((node)->next == (head))
#define list_is_first(node, head)		((node)->prev == (head))
#define list_is_singular(head)			(!list_empty(head) && (head)->next == (head)->prev)
#define list_entry				container_of
#define list_first_entry(head, type, member)	list_entry((head)->next, type, member)
#define list_last_entry(head, type, member)	list_entry((head)->prev, type, member)
#define list_first_entry_or_null(head, type, member) \
	(list_empty(head) ? NULL : list_first_entry(head, type, member))

/* By address, since a walk ends at an entry that is not one, which UBSan must not see used. */
#define SIM_LINK(at, member) \
	((struct list_head *)((uintptr_t)(at) + offsetof(typeof(*(at)), member)))
#define list_next_entry(at, member) \
	list_entry(SIM_LINK(at, member)->next, typeof(*(at)), member)
#define list_prev_entry(at, member) \
	list_entry(SIM_LINK(at, member)->prev, typeof(*(at)), member)
#define list_for_each(at, head)		for (at = (head)->next; at != (head); at = at->next)
#define list_for_each_entry(at, head, member) \
	for (at = list_first_entry(head, typeof(*at), member); SIM_LINK(at, member) != (head); \
	     at = list_next_entry(at, member))
#define list_for_each_entry_reverse(at, head, member) \
	for (at = list_last_entry(head, typeof(*at), member); SIM_LINK(at, member) != (head); \
	     at = list_prev_entry(at, member))
#define list_for_each_entry_safe(at, ahead, head, member) \
	for (at = list_first_entry(head, typeof(*at), member); \
	     SIM_LINK(at, member) != (head) && (ahead = list_next_entry(at, member), true); \
	     at = ahead)

struct hlist_node {
	struct hlist_node *next, **pprev;
};

struct hlist_head {
	struct hlist_node *first;
};

void hlist_add_head(struct hlist_node *node, struct hlist_head *head);
void hlist_del_init(struct hlist_node *node);
void hlist_del(struct hlist_node *node);

#define INIT_HLIST_HEAD(head)	((head)->first = NULL)
#define INIT_HLIST_NODE(node)	(*(node) = (struct hlist_node){})
#define hlist_empty(head)	(!(head)->first)
#define hlist_unhashed(node)	(!(node)->pprev)
#define SIM_ENTRY_OR_NULL(node, at, member) \
	({ void *link = (node); link ? container_of(link, typeof(*(at)), member) : NULL; })
#define hlist_for_each_entry(at, head, member) \
	for (at = SIM_ENTRY_OR_NULL((head)->first, at, member); at; \
	     at = SIM_ENTRY_OR_NULL(at->member.next, at, member))
#define hlist_for_each_entry_safe(at, ahead, head, member) \
	for (at = SIM_ENTRY_OR_NULL((head)->first, at, member); \
	     at && (ahead = at->member.next, true); at = SIM_ENTRY_OR_NULL(ahead, at, member))

#define hlist_add_head_rcu	hlist_add_head
#define hlist_for_each_entry_rcu(at, head, member, held) hlist_for_each_entry(at, head, member)

#define DECLARE_HASHTABLE(name, bits)	struct hlist_head name[1 << (bits)]
#define DEFINE_HASHTABLE		DECLARE_HASHTABLE
#define SIM_BUCKET(table, key)		(&(table)[(key) % ARRAY_SIZE(table)])
#define hash_init(table)		memset(table, 0, sizeof(table))
#define hash_add(table, node, key)	hlist_add_head(node, SIM_BUCKET(table, key))
#define hash_del			hlist_del_init
#define hash_for_each_possible(table, at, member, key) \
	hlist_for_each_entry(at, SIM_BUCKET(table, key), member)
#define hash_for_each_safe(table, bucket, ahead, at, member) \
	for (bucket = 0; bucket < ARRAY_SIZE(table); bucket++) \
		hlist_for_each_entry_safe(at, ahead, &(table)[bucket], member)

struct llist_node {
	struct llist_node *next;
};

struct llist_head {
	struct llist_node *first;
};

bool llist_add(struct llist_node *node, struct llist_head *head);
struct llist_node *llist_reverse_order(struct llist_node *node);

#define init_llist_head(head)	((head)->first = NULL)
#define llist_empty(head)	(!READ_ONCE((head)->first))
#define llist_del_all(head)	xchg(&(head)->first, NULL)
#define llist_for_each_entry_safe(at, ahead, node, member) \
	for (at = SIM_ENTRY_OR_NULL(node, at, member); \
	     at && (ahead = SIM_ENTRY_OR_NULL(at->member.next, at, member), true); at = ahead)

#endif
