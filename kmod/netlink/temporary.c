// SPDX-License-Identifier: GPL-2.0
/* Deletes temporary blobs when the socket that made them closes. */
#include <linux/notifier.h>

#include "netlink/request.h"

#define PORT_CLOSED	XA_MARK_0

/* The ports that may have temporary blobs. The entries mean nothing. */
static DEFINE_XARRAY(ports);

static void abandon_closed_ports(struct work_struct *work)
{
	unsigned long port;
	void *entry;

	xa_for_each_marked(&ports, port, entry, PORT_CLOSED) {
		struct bs_pool *pool;
		u32 serial = 0;

		xa_erase(&ports, port);
		while ((pool = bs_pool_next(&serial))) {
			serial = pool->serial + 1;
			bs_pool_abandon(pool, port);
			bs_pool_release(pool);
		}
	}
}

static DECLARE_WORK(abandon_work, abandon_closed_ports);

/* Runs for every netlink socket of the host, so it waits for nothing. */
static int socket_released(struct notifier_block *block, unsigned long event, void *data)
{
	const struct netlink_notify *socket = data;

	if (event == NETLINK_URELEASE && socket->protocol == NETLINK_GENERIC &&
	    net_eq(socket->net, &init_net) && xa_load(&ports, socket->portid)) {
		xa_set_mark(&ports, socket->portid, PORT_CLOSED);
		/* It is a command, so it must end before the host sleeps, as a task's does. */
		queue_work(system_freezable_wq, &abandon_work);
	}
	return NOTIFY_DONE;
}

static struct notifier_block notifier = { .notifier_call = socket_released };

void bs_temporary_flush(void)
{
	flush_work(&abandon_work);
}

int bs_temporary_watch(u32 port)
{
	/* An earlier socket may have had this port. */
	bs_temporary_flush();
	return xa_err(xa_store(&ports, port, xa_mk_value(0), GFP_KERNEL));
}

int bs_temporary_init(void)
{
	return netlink_register_notifier(&notifier);
}

void bs_temporary_exit(void)
{
	netlink_unregister_notifier(&notifier);
	bs_temporary_flush();
	xa_destroy(&ports);
}
