// SPDX-License-Identifier: GPL-2.0
/* The module's parameters, and references to devices. */
#include "kernel.h"

struct module sim_module;

static struct parameter {
	const char *name;
	void *value;
	size_t size;
} parameters[32];
static unsigned int nr_parameters;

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
