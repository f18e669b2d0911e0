// SPDX-License-Identifier: GPL-2.0
#include <linux/cred.h>
#include <linux/fs_struct.h>
#include <linux/mount.h>
#include <linux/sched.h>
#include <linux/slab.h>

#include "device/sender.h"

struct bs_sender *bs_sender_new(void)
{
	struct bs_sender *sender = kzalloc(sizeof(*sender), GFP_KERNEL);

	if (!sender)
		return NULL;
	kref_init(&sender->ref);
	get_fs_root(current->fs, &sender->root);
	sender->cred = get_current_cred();
	sender->pid = task_tgid_vnr(current);
	return sender;
}

struct bs_sender *bs_sender_get(struct bs_sender *sender)
{
	kref_get(&sender->ref);
	return sender;
}

static void sender_free(struct kref *ref)
{
	struct bs_sender *sender = container_of(ref, struct bs_sender, ref);

	path_put(&sender->root);
	put_cred(sender->cred);
	kfree(sender);
}

void bs_sender_put(struct bs_sender *sender)
{
	kref_put(&sender->ref, sender_free);
}

/* To a worker, "self" is the worker. */
static char *name_for_worker(const struct bs_sender *sender, const char *name)
{
	if (str_has_prefix(name, "/proc/self/"))
		return kasprintf(GFP_KERNEL, "/proc/%d%s", sender->pid,
				 name + strlen("/proc/self"));
	if (str_has_prefix(name, "/dev/fd/"))
		return kasprintf(GFP_KERNEL, "/proc/%d%s", sender->pid, name + strlen("/dev"));
	return kstrdup(name, GFP_KERNEL);
}

int bs_sender_lookup(const struct bs_sender *sender, const char *name, struct path *found)
{
	char *ours = name_for_worker(sender, name);
	struct file *file;

	if (!ours)
		return -ENOMEM;
	file = file_open_root(&sender->root, ours, O_PATH, 0);
	kfree(ours);
	if (IS_ERR(file))
		return PTR_ERR(file);
	*found = file->f_path;
	path_get(found);
	bs_file_close(file);
	return 0;
}

int bs_path_device(const struct path *found, dev_t *devt)
{
	struct inode *inode = d_inode(found->dentry);

	if (!S_ISBLK(inode->i_mode))
		return -ENOTBLK;
	if (found->mnt->mnt_flags & MNT_NODEV || found->mnt->mnt_sb->s_iflags & SB_I_NODEV)
		return -EACCES;
	*devt = inode->i_rdev;
	return 0;
}

int bs_sender_lookup_device(const struct bs_sender *sender, const char *name, dev_t *devt)
{
	struct path found;
	int err = bs_sender_lookup(sender, name, &found);

	if (err)
		return err;
	err = bs_path_device(&found, devt);
	path_put(&found);
	return err;
}
