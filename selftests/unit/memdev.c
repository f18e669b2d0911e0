// SPDX-License-Identifier: GPL-2.0
#include "fixture.h"

struct memdev_undo {
	struct memdev_undo *earlier;
	u64 unit;
	u8 data[BSF_UNIT];
};

static const u8 zeros[BSF_UNIT];

void expect_at(bool holds, const char *condition, const char *file, int line)
{
	if (holds)
		return;
	fprintf(stderr, "%s:%d: expected %s\n", file, line, condition);
	abort();
}

u32 fixture_random(u64 *seed)
{
	++*seed;
	*seed = xxh64(seed, sizeof(*seed), 0);
	return *seed;
}

static u64 nr_units(const struct memdev *mem)
{
	return mem->device.dev.size / BSF_UNIT;
}

const void *memdev_peek(const struct memdev *mem, u64 unit)
{
	expect(unit < nr_units(mem));
	return mem->units[unit] || !mem->under ? mem->units[unit] : mem->under->units[unit];
}

void *memdev_unit(struct memdev *mem, u64 unit)
{
	const void *old = memdev_peek(mem, unit);

	if (!mem->units[unit]) {
		mem->units[unit] = bsf_alloc(BSF_UNIT);
		if (old)
			memcpy(mem->units[unit], old, BSF_UNIT);
	}
	return mem->units[unit];
}

static int mem_read(struct bsf_device *dev, u64 unit, u32 count, void *buf)
{
	struct memdev *mem = container_of(dev, struct memdev, device.dev);

	expect(count && (uintptr_t)buf % BSF_UNIT == 0);
	mem->reads++;
	if (mem->bad_unit >= unit && mem->bad_unit - unit < count)
		return -EIO;
	for (u32 i = 0; i < count; i++)
		memcpy((u8 *)buf + i * BSF_UNIT, memdev_peek(mem, unit + i) ?: zeros, BSF_UNIT);
	return 0;
}

static int write_unit(struct memdev *mem, u64 unit, const void *data)
{
	if (!mem->writes_left)
		return -EIO;
	if (mem->writes_left > 0) {
		struct memdev_undo *undo = bsf_alloc(sizeof(*undo));

		undo->earlier = mem->undo;
		undo->unit = unit;
		memcpy(undo->data, memdev_unit(mem, unit), BSF_UNIT);
		mem->undo = undo;
		mem->writes_left--;
	}
	if (unit == mem->bad_unit)
		mem->bad_unit = U64_MAX;
	mem->writes++;
	memcpy(memdev_unit(mem, unit), data, BSF_UNIT);
	return 0;
}

static int mem_write(struct off_device *device, u64 unit, u32 count, const void *buf)
{
	int err = 0;

	expect((uintptr_t)buf % BSF_UNIT == 0);
	for (u32 i = 0; !err && i < count; i++)
		err = write_unit(container_of(device, struct memdev, device), unit + i,
				 (const u8 *)buf + i * BSF_UNIT);
	return err;
}

static int mem_zero(struct off_device *device, u64 unit, u64 count)
{
	struct memdev *mem = container_of(device, struct memdev, device);
	int err = 0;

	for (u64 i = 0; !err && i < count; i++)
		if (memdev_peek(mem, unit + i))
			err = write_unit(mem, unit + i, zeros);
	return err;
}

static void forget_undo(struct memdev *mem)
{
	while (mem->undo) {
		struct memdev_undo *earlier = mem->undo->earlier;

		bsf_free(mem->undo);
		mem->undo = earlier;
	}
}

static int mem_flush(struct off_device *device)
{
	struct memdev *mem = container_of(device, struct memdev, device);

	if (!mem->writes_left)
		return -EIO;
	forget_undo(mem);
	return 0;
}

void memdev_crash(struct memdev *mem, u64 seed, u32 atom)
{
	for (struct memdev_undo *undo = mem->undo; undo; undo = undo->earlier)
		for (u32 at = 0; at < BSF_UNIT; at += atom)
			if (fixture_random(&seed) & 1)
				memcpy(mem->units[undo->unit] + at, undo->data + at, atom);
	forget_undo(mem);
	mem->writes_left = -1;
}

void memdev_init(struct memdev *mem, u64 size)
{
	*mem = (struct memdev){
		.device.dev = { size, mem_read },
		.device.sector_size = 512,
		.device.write = mem_write,
		.device.zero = mem_zero,
		.device.flush = mem_flush,
		.units = bsf_alloc(size / BSF_UNIT * sizeof(*mem->units)),
		.bad_unit = U64_MAX,
		.writes_left = -1,
	};
}

void memdev_overlay(struct memdev *mem, const struct memdev *under)
{
	memdev_init(mem, under->device.dev.size);
	mem->under = under;
	mem->bad_unit = under->bad_unit;
}

void memdev_free(struct memdev *mem)
{
	forget_undo(mem);
	for (u64 unit = 0; unit < nr_units(mem); unit++)
		if (mem->units[unit])
			bsf_free(mem->units[unit]);
	bsf_free(mem->units);
}
