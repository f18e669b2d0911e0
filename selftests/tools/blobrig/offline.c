// SPDX-License-Identifier: GPL-2.0
/* blobctl's format and check, called without starting a process. */
#include <spawn.h>
#include <sys/wait.h>

#include "control.h"
#include "offline/offline.h"

void run_program(const char *const *argv)
{
	posix_spawn_file_actions_t quiet;
	int status;
	pid_t pid;

	posix_spawn_file_actions_init(&quiet);
	posix_spawn_file_actions_addopen(&quiet, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
	errno = posix_spawnp(&pid, argv[0], &quiet, NULL, (char *const *)argv, environ);
	if (errno)
		die("%s: %m", argv[0]);
	posix_spawn_file_actions_destroy(&quiet);
	must(waitpid(pid, &status, 0));
	if (status)
		die("%s %s failed", argv[0], argv[1]);
}

void offline_format(const char *path, u64 size, const char *store)
{
	struct off_options options = {
		.name = store, .policy = opt.spdk ? BSF_POLICY_SPDK : BSF_POLICY_NATIVE,
		.cluster_size = opt.cluster_size, .block_size = opt.sector_size,
		.pages = max_t(u64, size / (64 << 10), 256), .version = opt.spdk ? 0 : opt.version,
	};
	static struct bsf_super super;
	struct off_device device;
	char why[BSF_WHY];

	expect(off_device_open(&device, path, O_RDWR));
	device.dev.size = size;
	if (off_plan(&super, &device, &options, why))
		die("format: %s", why);
	expect(off_format(&device, &super, store));
	off_device_close(&device);
}

void offline_check(const char *path)
{
	static struct off_store store;
	struct off_device device;

	expect(off_device_open(&device, path, O_RDONLY));
	if (off_store_load(&store, &device.dev))
		die("check: %s", store.image.why);
	for (u32 i = 0; i < store.log.nr_findings; i++) {
		const struct off_finding *finding = &store.log.findings[i];

		if (finding->severity != OFF_NOTICE)
			die("check: blob %#llx: %s", finding->blob, finding->text);
	}
	off_store_close(&store);
	off_device_close(&device);
}
