/* SPDX-License-Identifier: GPL-2.0 */
/* The module, its parameters and tracepoints, devices, and suspend. */
#ifndef SIM_MODULE_H
#define SIM_MODULE_H

struct module {
	int users;
	int (*init)(void);
	void (*exit)(void);
};

extern struct module sim_module;

void sim_parameter_add(const char *name, void *value, size_t size);
void sim_parameter_set(const char *name, u64 value);

#define SIM_AT_START(name, ...) \
	static __attribute__((constructor)) void sim_start_##name(void) { __VA_ARGS__; }
#define THIS_MODULE		(&sim_module)
#define module_init(function)	SIM_AT_START(init, sim_module.init = function)
#define module_exit(function)	SIM_AT_START(exit, sim_module.exit = function)
#define module_param_named(name, value, type, mode) \
	SIM_AT_START(name, sim_parameter_add(#name, &(value), sizeof(value)))
#define module_param(name, type, mode)	module_param_named(name, name, type, mode)
#define __module_get(module)	((void)(module)->users++)
#define try_module_get(module)	(__module_get(module), true)
#define module_put(module)	((void)WARN_ON(--(module)->users < 0))
#define MODULE_PARM_DESC(...)
#define MODULE_DESCRIPTION(...)
#define MODULE_LICENSE(...)
#define MODULE_VERSION(...)
#define MODULE_ALIAS(...)
#define MODULE_ALIAS_GENL_FAMILY(...)

#define TP_PROTO(...)		__VA_ARGS__
#define DECLARE_EVENT_CLASS(...)
#define DEFINE_EVENT(class, name, proto, args)	static inline void trace_##name(proto) {}
#define TRACE_EVENT(name, proto, ...)		static inline void trace_##name(proto) {}

struct new_utsname {
	char nodename[65];
};

#define init_utsname()		(&(struct new_utsname){ "simulator" })

struct notifier_block {
	int (*notifier_call)(struct notifier_block *block, unsigned long event, void *data);
	int priority;
};

enum { NOTIFY_DONE, NOTIFY_OK };

enum {
	PM_HIBERNATION_PREPARE, PM_POST_HIBERNATION, PM_SUSPEND_PREPARE, PM_POST_SUSPEND,
	PM_RESTORE_PREPARE, PM_POST_RESTORE,
};

int register_pm_notifier(struct notifier_block *block);
int unregister_pm_notifier(struct notifier_block *block);
/* Suspends the host for a moment; 0, or the error of the device that refused. */
int sim_suspend(void);

#define register_reboot_notifier(block)		((void)(block))
#define unregister_reboot_notifier(block)	((void)(block))

struct device {
	const char *init_name;
	const struct device_type *type;
	void (*release)(struct device *dev);
	int users;
};

struct dev_pm_ops {
	int (*prepare)(struct device *dev);
	int (*thaw)(struct device *dev);
	void (*complete)(struct device *dev);
};

struct device_type {
	const char *name;
	const struct dev_pm_ops *pm;
};

struct attribute {
	const char *name;
};

struct device_attribute {
	struct attribute attr;
	ssize_t (*show)(struct device *dev, struct device_attribute *attr, char *buf);
};

struct attribute_group {
	const char *name;
	struct attribute **attrs;
};

#define DEVICE_ATTR_RO(name)	struct device_attribute dev_attr_##name = { { #name }, name##_show }

struct device *get_device(struct device *dev);
void put_device(struct device *dev);
int device_register(struct device *dev);

#define device_unregister		put_device
#define kobject_get_unless_zero(dev)	((dev)->users ? get_device(dev) : NULL)

#endif
