// SPDX-License-Identifier: GPL-2.0
/*
 * Writes the sample store of selftests/unit/fixture.h, damaged, over a device or file.
 *
 *   bad-store list                        lines of: DAMAGE native|both VICTIMS
 *   bad-store native|spdk DAMAGE|none DEVICE
 *   bad-store list-leaves                 such lines for format 2
 *   bad-store leaves DAMAGE|none DEVICE
 *   bad-store scattered none DEVICE       the store that "leaves" was upgraded from
 *   bad-store mutate SEED DEVICE          random edits under right checksums
 *   bad-store seed SEED FILE              those edits, as an input for fuzz_store
 *
 * Bit n of VICTIMS stands for the nth of base, middle, leaf, thick, wide and outside.
 */
#include <err.h>
#include <fcntl.h>

#include "../unit/fixture.h"

static void write_out(struct memdev *mem, const char *path)
{
	u32 units = mem->device.dev.size / BSF_UNIT;
	void *image = bsf_alloc_units(units);
	struct off_device device;
	int result = off_device_open(&device, path, O_RDWR | O_EXCL);

	result = result ?: mem->device.dev.read(&mem->device.dev, 0, units, image) ?:
		 device.write(&device, 0, units, image) ?: device.flush(&device);
	if (result)
		errx(1, "%s: %s", path, strerror(-result));
	off_device_close(&device);
	bsf_free(image);
}

static void write_damaged(enum sample_kind kind, const char *name, const char *path)
{
	const struct damage *damage = kind == SAMPLE_LEAVES ? leaf_damage_find(name) :
							      damage_find(name);
	struct sample *s = sample_make(kind);

	if (damage)
		damage->apply(s);
	else if (strcmp(name, "none"))
		errx(2, "%s: no such damage", name);
	write_out(&s->mem, path);
	sample_free(s);
}

static void write_mutated(const char *seed, const char *path, bool as_input)
{
	u8 input[64];
	size_t length = mutation_from_seed(strtoull(seed, NULL, 0), input, sizeof(input));
	struct memdev mem;

	if (as_input) {
		FILE *file = fopen(path, "w");

		if (!file || fwrite(input, length, 1, file) != 1 || fclose(file))
			err(1, "%s", path);
		return;
	}
	mutate_store(&mem, input, length);
	write_out(&mem, path);
	memdev_free(&mem);
}

static void list(const struct damage *damage)
{
	for (; damage->name; damage++)
		printf("%s %s %u\n", damage->name, damage->native_only ? "native" : "both",
		       damage->victims);
}

int main(int argc, char **argv)
{
	const char *verb = argc == 4 ? argv[1] : "";

	if (argc == 2 && !strcmp(argv[1], "list"))
		list(damages);
	else if (argc == 2 && !strcmp(argv[1], "list-leaves"))
		list(leaf_damages);
	else if (!strcmp(verb, "leaves") || !strcmp(verb, "scattered"))
		write_damaged(verb[0] == 's' ? SAMPLE_SCATTERED : SAMPLE_LEAVES, argv[2], argv[3]);
	else if (!strcmp(verb, "native") || !strcmp(verb, "spdk"))
		write_damaged(verb[0] == 's' ? SAMPLE_SPDK : SAMPLE_NATIVE, argv[2], argv[3]);
	else if (!strcmp(verb, "mutate") || !strcmp(verb, "seed"))
		write_mutated(argv[2], argv[3], verb[0] == 's');
	else
		errx(2, "usage: list[-leaves] | KIND DAMAGE PATH | mutate|seed SEED PATH");
	return 0;
}
