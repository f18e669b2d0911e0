// SPDX-License-Identifier: GPL-2.0
/* The module's parameters, its one device, and suspend. */
#include "kernel.h"

struct module sim_module;

static struct parameter {
	const char *name;
	void *value;
	size_t size;
} parameters[32];
static unsigned int nr_parameters;
static struct notifier_block *pm_notifiers[2];
static struct device *pm_device;

void sim_parameter_add(const char *name, void *value, size_t size)
{
	parameters[nr_parameters++] = (struct parameter){ name, value, size };
}

void sim_parameter_set(const char *name, u64 value)
{
	for (unsigned int i = 0; i < nr_parameters; i++) {
		if (!strcmp(parameters[i].name, name)) {
			memcpy(parameters[i].value, &value, parameters[i].size);
			return;
		}
	}
	sim_fail("the module has no parameter %s", name);
}

struct device *get_device(struct device *dev)
{
	dev->users++;
	return dev;
}

void put_device(struct device *dev)
{
	if (!--dev->users)
		dev->release(dev);
}

int device_register(struct device *dev)
{
	dev->users = 1;
	pm_device = dev;
	return 0;
}

int register_pm_notifier(struct notifier_block *block)
{
	for (unsigned int i = 0; i < ARRAY_SIZE(pm_notifiers); i++) {
		if (!pm_notifiers[i]) {
			pm_notifiers[i] = block;
			return 0;
		}
	}
	sim_fail("the shim takes no more sleep notifiers");
}

int unregister_pm_notifier(struct notifier_block *block)
{
	for (unsigned int i = 0; i < ARRAY_SIZE(pm_notifiers); i++)
		if (pm_notifiers[i] == block)
			pm_notifiers[i] = NULL;
	return 0;
}

static void notify_pm(unsigned long event)
{
	for (unsigned int i = 0; i < ARRAY_SIZE(pm_notifiers); i++)
		if (pm_notifiers[i])
			pm_notifiers[i]->notifier_call(pm_notifiers[i], event, NULL);
}

int sim_suspend(void)
{
	int err;

	notify_pm(PM_SUSPEND_PREPARE);
	err = pm_device->type->pm->prepare(pm_device);
	if (!err) {
		sim_sleep(sim_some_time());
		pm_device->type->pm->complete(pm_device);
	}
	notify_pm(PM_POST_SUSPEND);
	return err;
}
