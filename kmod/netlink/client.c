// SPDX-License-Identifier: GPL-2.0
/*
 * Carrying out commands in workers.
 *
 * A handler runs under a lock of generic netlink that the whole host shares, so it
 * must not wait for a disk. It only queues the command. The sender then waits for the
 * acknowledgment in recvmsg(), where it can be killed. A client is one socket: its
 * commands run one at a time and in order, with its credentials and its root.
 */
#include <linux/cred.h>
#include <linux/hashtable.h>
#include <linux/module.h>
#include <linux/notifier.h>
#include <linux/suspend.h>
#include <net/sock.h>

#include "netlink/request.h"

/* After so long the freezer decides whether the host can sleep. */
#define SLEEP_PATIENCE	(20 * HZ)

struct bs_client {
	struct sock *socket;	/* with a reference */
	u32 port;
	u32 id;
	bool owns_blobs;	/* it has asked for a temporary blob; unlocked */
	struct work_struct work;
	wait_queue_head_t idle;

	/* Under clients_lock. */
	struct hlist_node node;		/* unhashed once the socket has closed */
	struct list_head requests;	/* that have not begun */
	struct list_head put_off_node;
	struct bs_request *running;
	bool working;
	struct kref ref;	/* one for the table, and one for the worker */
};

static DEFINE_SPINLOCK(clients_lock);
static DEFINE_HASHTABLE(clients, 8);	/* by port */
static bool host_sleeps;		/* under clients_lock, as is the list */
static LIST_HEAD(put_off);		/* clients whose worker is queued when it wakes */
static atomic_t nr_running;
static DECLARE_WAIT_QUEUE_HEAD(none_running);
static atomic_t last_id;
/* Freezable, since a command must end before the host sleeps. */
static struct workqueue_struct *command_wq;

bool bs_client_is_gone(const struct bs_client *client)
{
	return client && sock_flag(client->socket, SOCK_DEAD);
}

u32 bs_client_own_blobs(struct bs_client *client)
{
	WRITE_ONCE(client->owns_blobs, true);
	return client->id;
}

static void abandon_blobs(struct bs_client *client)
{
	struct bs_store *store;

	if (!READ_ONCE(client->owns_blobs))
		return;
	for (u32 serial = 0; (store = bs_store_next(&serial)); serial++) {
		if (bs_query_begin(&store->catalog)) {
			bs_jobs_abandon(&store->catalog, client->id);
			bs_query_end(&store->catalog);
		}
		bs_store_put(store);
	}
}

static void client_free(struct kref *ref)
{
	struct bs_client *client = container_of(ref, struct bs_client, ref);

	sock_put(client->socket);
	kfree(client);
}

static struct bs_request *begin_next(struct bs_client *client)
{
	struct bs_request *req;

	spin_lock(&clients_lock);
	req = list_first_entry_or_null(&client->requests, struct bs_request, node);
	client->working = req;
	if (req && host_sleeps) {
		kref_get(&client->ref);
		list_add_tail(&client->put_off_node, &put_off);
		req = NULL;
	} else if (req) {
		list_del(&req->node);
		atomic_inc(&nr_running);
	}
	client->running = req;
	spin_unlock(&clients_lock);
	return req;
}

/* Its sender was killed while it waited its turn. One that has only just been sent stands. */
static bool is_stale(const struct bs_request *req)
{
	return READ_ONCE(req->report.sender->gave_up) && time_after(jiffies, req->since + HZ);
}

/* What the command held is let go before the acknowledgment, which may be followed by rmmod. */
static void serve_request(struct bs_client *client, struct bs_request *req)
{
	const struct cred *own = override_creds(req->report.sender->cred);
	struct nlattr **attrs = req->attrs;
	struct sk_buff *in = req->in;
	int err = is_stale(req) ? -EINTR : bs_request_run(req);

	revert_creds(own);
	spin_lock(&clients_lock);
	client->running = NULL;
	spin_unlock(&clients_lock);
	bs_sender_put(req->report.sender);
	/* The socket may have closed just before this command made a temporary blob. */
	if (bs_client_is_gone(client))
		abandon_blobs(client);
	module_put(THIS_MODULE);
	bs_request_end(req, in, err);
	kfree(attrs);
	consume_skb(in);
}

static void client_work(struct work_struct *work)
{
	struct bs_client *client = container_of(work, struct bs_client, work);
	struct bs_request *req;

	while ((req = begin_next(client))) {
		serve_request(client, req);
		if (atomic_dec_and_test(&nr_running))
			wake_up(&none_running);
	}
	wake_up_all(&client->idle);
	kref_put(&client->ref, client_free);
}

/* The socket cannot close while it is sending, so its client stays without the lock. */
static struct bs_client *client_find(struct sk_buff *skb)
{
	struct bs_client *client;

	lockdep_assert_held(&clients_lock);
	hash_for_each_possible(clients, client, node, NETLINK_CB(skb).portid)
		if (client->socket == NETLINK_CB(skb).sk)
			return client;
	return NULL;
}

static struct bs_client *client_find_or_add(struct sk_buff *skb)
{
	struct bs_client *client, *new = kzalloc(sizeof(*new), GFP_KERNEL);

	spin_lock(&clients_lock);
	client = client_find(skb);
	if (!client && new) {
		swap(client, new);
		client->socket = NETLINK_CB(skb).sk;
		sock_hold(client->socket);
		client->port = NETLINK_CB(skb).portid;
		client->id = atomic_inc_return(&last_id) ?: atomic_inc_return(&last_id);
		INIT_WORK(&client->work, client_work);
		init_waitqueue_head(&client->idle);
		INIT_LIST_HEAD(&client->requests);
		kref_init(&client->ref);
		hash_add(clients, &client->node, client->port);
	}
	spin_unlock(&clients_lock);
	kfree(new);
	return client;
}

int bs_client_queue(struct bs_request *req, struct sk_buff *skb)
{
	struct bs_client *client = client_find_or_add(skb);
	struct nlattr **attrs = kmemdup(req->attrs, BS_ATTRS * sizeof(*attrs), GFP_KERNEL);
	struct bs_sender *sender = client && attrs ? bs_sender_new() : NULL;

	if (!sender || !try_module_get(THIS_MODULE)) {
		if (sender)
			bs_sender_put(sender);
		kfree(attrs);
		return -ENOMEM;
	}
	req->client = client;
	req->attrs = attrs;
	req->report.sender = sender;
	req->in = skb_get(skb);
	req->since = jiffies;

	spin_lock(&clients_lock);
	list_add_tail(&req->node, &client->requests);
	if (!client->working) {
		client->working = true;
		kref_get(&client->ref);
		queue_work(command_wq, &client->work);
	}
	spin_unlock(&clients_lock);
	return 0;
}

static struct bs_client *client_if_busy(struct sk_buff *skb)
{
	struct bs_client *client;

	spin_lock(&clients_lock);
	client = client_find(skb);
	if (client && !client->working)
		client = NULL;
	spin_unlock(&clients_lock);
	return client;
}

bool bs_client_is_busy(struct sk_buff *skb)
{
	return client_if_busy(skb);
}

/* Generic netlink cannot put a dump off, so one that is sent behind a command gets only this. */
void bs_client_await(struct sk_buff *skb)
{
	struct bs_client *client = client_if_busy(skb);

	if (client)
		wait_event_timeout(client->idle, !bs_client_is_busy(skb), HZ / 2);
}

/* A sender that asked for no acknowledgment never meant to wait, and its command stands. */
static void give_up(struct bs_request *req)
{
	if (req && req->header->nlmsg_flags & NLM_F_ACK)
		WRITE_ONCE(req->report.sender->gave_up, true);
}

/* A new socket may have taken the port already, and may have a client too. */
static struct bs_client *unhash_closed(u32 port)
{
	struct bs_client *client;
	struct bs_request *req;

	spin_lock(&clients_lock);
	hash_for_each_possible(clients, client, node, port)
		if (client->port == port && bs_client_is_gone(client))
			break;
	if (client) {
		hash_del(&client->node);
		give_up(client->running);
		list_for_each_entry(req, &client->requests, node)
			give_up(req);
	}
	spin_unlock(&clients_lock);
	return client;
}

/* Runs for every netlink socket of the host, so it waits for no I/O. */
static int socket_released(struct notifier_block *block, unsigned long event, void *data)
{
	const struct netlink_notify *socket = data;
	struct bs_client *client;

	if (event != NETLINK_URELEASE || socket->protocol != NETLINK_GENERIC ||
	    !net_eq(socket->net, &init_net))
		return NOTIFY_DONE;
	client = unhash_closed(socket->portid);
	if (client) {
		abandon_blobs(client);
		kref_put(&client->ref, client_free);
	}
	return NOTIFY_DONE;
}

static void set_host_sleeps(bool sleeps)
{
	struct bs_client *client, *next;

	spin_lock(&clients_lock);
	host_sleeps = sleeps;
	list_for_each_entry_safe(client, next, &put_off, put_off_node) {
		list_del(&client->put_off_node);
		queue_work(command_wq, &client->work);
	}
	spin_unlock(&clients_lock);
}

/*
 * Our workers are frozen together with those of loop devices and XFS, which a command
 * may need in order to end. So commands end before anything is frozen, and none begins.
 */
static int sleep_notify(struct notifier_block *block, unsigned long event, void *unused)
{
	switch (event) {
	case PM_HIBERNATION_PREPARE:
	case PM_SUSPEND_PREPARE:
	case PM_RESTORE_PREPARE:
		set_host_sleeps(true);
		wait_event_timeout(none_running, !atomic_read(&nr_running), SLEEP_PATIENCE);
		break;
	case PM_POST_HIBERNATION:
	case PM_POST_SUSPEND:
	case PM_POST_RESTORE:
		set_host_sleeps(false);
		break;
	}
	return NOTIFY_OK;
}

static struct notifier_block notifier = { .notifier_call = socket_released };

/* Before the devices beneath the stores prepare for the same event. */
static struct notifier_block sleep_notifier = {
	.notifier_call = sleep_notify,
	.priority = INT_MAX,
};

int bs_clients_init(void)
{
	int err;

	command_wq = alloc_workqueue("blobstore-command", WQ_UNBOUND | WQ_FREEZABLE, WQ_MAX_ACTIVE);
	if (!command_wq)
		return -ENOMEM;
	err = netlink_register_notifier(&notifier);
	if (err)
		destroy_workqueue(command_wq);
	else
		register_pm_notifier(&sleep_notifier);
	return err;
}

void bs_clients_exit(void)
{
	struct bs_client *client;
	struct hlist_node *next;
	unsigned int bucket;

	unregister_pm_notifier(&sleep_notifier);
	destroy_workqueue(command_wq);
	netlink_unregister_notifier(&notifier);
	hash_for_each_safe(clients, bucket, next, client, node)
		kref_put(&client->ref, client_free);
}
