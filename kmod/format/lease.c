// SPDX-License-Identifier: GPL-2.0
/* The lease of a multihost store, on disk. */
#include "format/internal.h"

static u64 lease_hash(const struct bsf_super *sb, const struct bsf_disk_lease *disk)
{
	return xxh64(disk, offsetof(struct bsf_disk_lease, hash), sb->seed + bsf_lease_unit(sb));
}

bool bsf_lease_decode(const struct bsf_super *sb, const void *unit, struct bsf_lease *lease)
{
	const struct bsf_disk_lease *disk = unit;

	*lease = (struct bsf_lease){ .timeout = BSF_LEASE_MIN_TIMEOUT };
	if (memcmp(disk->magic, BSF_LEASE_MAGIC, sizeof(disk->magic)) ||
	    le64_to_cpu(disk->hash) != lease_hash(sb, disk))
		return false;
	lease->token = le64_to_cpu(disk->token);
	lease->beat = le64_to_cpu(disk->beat);
	lease->timeout = max_t(u32, le32_to_cpu(disk->timeout), BSF_LEASE_MIN_TIMEOUT);
	lease->timeout = min_t(u32, lease->timeout, BSF_LEASE_MAX_TIMEOUT);
	/* The name goes to terminals and to the kernel's log. */
	for (u32 i = 0; i < BSF_LEASE_HOST && disk->host[i]; i++)
		lease->host[i] = disk->host[i] > ' ' && disk->host[i] <= '~' ? disk->host[i] : '?';
	return true;
}

void bsf_lease_encode(const struct bsf_super *sb, const struct bsf_lease *lease, void *unit)
{
	struct bsf_disk_lease *disk = unit;

	memset(unit, 0, BSF_UNIT);
	memcpy(disk->magic, BSF_LEASE_MAGIC, sizeof(disk->magic));
	disk->token = cpu_to_le64(lease->token);
	disk->beat = cpu_to_le64(lease->beat);
	disk->timeout = cpu_to_le32(lease->timeout);
	memcpy(disk->host, lease->host, strnlen(lease->host, BSF_LEASE_HOST));
	disk->hash = cpu_to_le64(lease_hash(sb, disk));
}
