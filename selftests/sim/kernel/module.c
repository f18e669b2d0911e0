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
static struct notifier_block *pm_notifier;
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
	pm_notifier = block;
	return 0;
}

int unregister_pm_notifier(struct notifier_block *block)
{
	pm_notifier = NULL;
	return 0;
}

int sim_suspend(void)
{
	int err;

	pm_notifier->notifier_call(pm_notifier, PM_SUSPEND_PREPARE, NULL);
	err = pm_device->type->pm->prepare(pm_device);
	if (!err) {
		sim_sleep(sim_some_time());
		pm_device->type->pm->complete(pm_device);
	}
	pm_notifier->notifier_call(pm_notifier, PM_POST_SUSPEND, NULL);
	return err;
}
