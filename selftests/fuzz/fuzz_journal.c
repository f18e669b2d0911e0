// SPDX-License-Identifier: GPL-2.0
/* Any series of changes to a few units replays exactly, within the stated cost. */
#include "fuzz.h"

#define TARGETS		4
#define MOST_CHANGES	64
#define COMMIT		0x80
#define AFRESH		0x40

struct change {
	u8 target;	/* with the two flags */
	u8 stride;
	u8 value;
	__le16 offset;
	__le16 length;
} __packed;

static struct run {
	struct sample *sample;
	struct memdev mem;
	u32 position, first, targets;	/* of the open transaction */
	u64 seq;
	bool patched[TARGETS];
	u8 content[TARGETS][BSF_UNIT];
} run;

static void *record(void)
{
	return memdev_unit(&run.mem, bsf_journal_area_unit(&run.sample->sb, 1 + run.position));
}

static void seal(bool last)
{
	bsf_journal_seal(&run.sample->sb, record(), run.position, run.seq, last);
	run.position++;
}

static void apply(const struct change *change, bool last)
{
	u32 target = change->target % TARGETS, start = le16_to_cpu(change->offset) % BSF_UNIT;
	u32 end = min_t(u32, start + le16_to_cpu(change->length), BSF_UNIT), offset = 0;
	u8 *content = run.content[target], new[BSF_UNIT];
	bool fresh = !run.patched[target] || change->target & AFRESH;

	memcpy(new, content, BSF_UNIT);
	for (u32 at = start; at < end; at += 1 + change->stride)
		new[at] = change->value;
	while (!bsf_journal_put(record(), 1 + target, fresh ? NULL : content, new, &offset))
		seal(false);
	memcpy(content, new, BSF_UNIT);
	run.patched[target] = true;
	run.targets++;
	if (!last && !(change->target & COMMIT))
		return;
	seal(true);
	expect(run.position - run.first <= bsf_journal_cost(run.targets));
	run.first = run.position;
	run.targets = 0;
	run.seq++;
}

int LLVMFuzzerTestOneInput(const u8 *data, size_t size)
{
	size_t count = min_t(size_t, size / sizeof(struct change), MOST_CHANGES);
	struct sample *sample = run.sample;
	struct bsf_image image = {};

	if (!sample) {
		sample = sample_make(SAMPLE_NATIVE);
		sample->sb.state |= BSF_STATE_OPEN;
		off_put_super(&sample->w);
	}
	run = (struct run){ .sample = sample, .seq = sample->sb.journal_seq };
	memdev_overlay(&run.mem, &sample->mem);
	for (size_t i = 0; i < count; i++)
		apply((const struct change *)data + i, i == count - 1);

	expect(!bsf_open(&image, &run.mem.device.dev) && image.next_seq == run.seq);
	for (u32 target = 0; target < TARGETS; target++) {
		const void *replayed = bsf_patched_find(&image, 1 + target);

		expect(run.patched[target] ? !memcmp(replayed, run.content[target], BSF_UNIT) :
					     !replayed);
	}
	bsf_close(&image);
	memdev_free(&run.mem);
	return 0;
}
