// SPDX-License-Identifier: GPL-2.0
/*
 * For test guests only: survive a breakpoint that is no longer there.
 *
 * Linux rewrites its own code, for each static key, by way of a breakpoint. With a
 * thread for each CPU, QEMU can keep one CPU's translation of that breakpoint after
 * another has replaced it; 7.2 does, and 10.0 less often. The guest then oopses or
 * hangs. A store to the byte makes QEMU translate it again.
 *
 * Guests start their other CPUs only once this is loaded.
 */
#include <linux/ftrace.h>
#include <linux/kdebug.h>
#include <linux/module.h>
#include <linux/version.h>
#include <asm/text-patching.h>
#include <asm/trapnr.h>

/* A breakpoint that is there may be the next rewrite's. A real one soon uses these up. */
static atomic_t doubts_left = ATOMIC_INIT(1000);

/* A statistic; updates may race. */
static unsigned int stale;
module_param(stale, uint, 0444);
MODULE_PARM_DESC(stale, "Stale breakpoints met so far");

/* The store is atomic, since another CPU may be rewriting the byte. Interrupts are off. */
static bool forget_if_stale(struct pt_regs *trap)
{
	u8 *code = (u8 *)trap->ip - INT3_INSN_SIZE;
	unsigned long cr0 = native_read_cr0();

	/* The breakpoint has a two-byte form too, which ends in its vector. */
	if (READ_ONCE(*code) == INT3_INSN_OPCODE || *code == X86_TRAP_BP)
		return false;
	asm volatile("mov %1, %%cr0; lock orb $0, %0; mov %2, %%cr0"
		     : "+m" (*code) : "r" (cr0 & ~X86_CR0_WP), "r" (cr0) : "cc", "memory");
	stale++;
	return true;
}

/* Called only for breakpoints that neither the code patcher nor kprobes has claimed. */
static int on_trap(struct notifier_block *self, unsigned long event, void *data)
{
	struct pt_regs *trap = ((struct die_args *)data)->regs;

	if (event != DIE_INT3 || user_mode(trap))
		return NOTIFY_DONE;
	if (!forget_if_stale(trap) && atomic_dec_if_positive(&doubts_left) < 0)
		return NOTIFY_DONE;
	trap->ip -= INT3_INSN_SIZE;
	return NOTIFY_STOP;
}

static struct notifier_block notifier = { .notifier_call = on_trap };

#if KERNEL_VERSION(6, 12, 0) > LINUX_VERSION_CODE
/* In 6.1, kprobes claims a breakpoint that is gone and runs the instruction again, for ever. */
static void before_kprobes(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			   struct ftrace_regs *call)
{
	struct pt_regs *trap = (void *)ftrace_get_regs(call)->di;

	if (!user_mode(trap))
		forget_if_stale(trap);
}

static int hook_kprobes(void)
{
	static struct ftrace_ops ops = { .func = before_kprobes, .flags = FTRACE_OPS_FL_SAVE_REGS };
	char name[] = "kprobe_int3_handler";

	return ftrace_set_filter(&ops, name, strlen(name), 0) ?: register_ftrace_function(&ops);
}
#else
static int hook_kprobes(void)
{
	return 0;
}
#endif

static int hit_breakpoint(const char *value, const struct kernel_param *param)
{
	asm volatile("int3; nop");
	return 0;
}

module_param_call(breakpoint, hit_breakpoint, NULL, NULL, 0200);
MODULE_PARM_DESC(breakpoint, "Write to run into a real breakpoint, which must still oops");

static int __init retranslate_init(void)
{
	return hook_kprobes() ?: register_die_notifier(&notifier);
}
module_init(retranslate_init);

MODULE_DESCRIPTION("Recover from QEMU's stale translations of breakpoints");
MODULE_LICENSE("GPL");
