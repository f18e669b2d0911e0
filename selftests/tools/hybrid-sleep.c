// SPDX-License-Identifier: GPL-2.0
/*
 * hybrid-sleep: take a hibernation image, and then suspend and resume the devices.
 * Nothing wakes a guest from a real suspend, and /sys/power/state cannot be told
 * to cut only that part short. The image is thrown away.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/suspend_ioctls.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

static void set_test_mode(int control, const char *mode)
{
	if (pwrite(control, mode, strlen(mode), 0) < 0)
		err(1, "pm_test");
}

int main(void)
{
	int control = open("/sys/power/pm_test", O_WRONLY);
	int snapshot = open("/dev/snapshot", O_RDONLY);
	int in_suspend;

	if (control < 0 || snapshot < 0)
		err(1, "open");
	if (ioctl(snapshot, SNAPSHOT_FREEZE) || ioctl(snapshot, SNAPSHOT_CREATE_IMAGE, &in_suspend))
		err(1, "taking the image");
	set_test_mode(control, "devices");
	if (ioctl(snapshot, SNAPSHOT_S2RAM))
		err(1, "suspending");
	set_test_mode(control, "none");
	return close(snapshot);
}
