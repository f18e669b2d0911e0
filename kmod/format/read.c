// SPDX-License-Identifier: GPL-2.0
/* Reading the device as the journal leaves it, through a small read-ahead cache. */
#include "format/internal.h"

#define LINE_UNITS	256U
#define LINES		16U

struct cache_line {
	void *data;
	u64 first;
	u32 count;
	bool valid;	/* if not, reading it whole has failed */
};

/* Lives only within one call of bsf_open() or bsf_load(), so it is never stale. */
struct bsf_cache {
	struct cache_line line[LINES];
	u64 last_miss;
	void *single;
};

int bsf_fail(struct bsf_image *image, int err, const char *text, ...)
{
	va_list args;

	va_start(args, text);
	vsnprintf(image->why, sizeof(image->why), text, args);
	va_end(args);
	return err;
}

u32 bsf_patched_index(const struct bsf_image *image, u64 unit)
{
	u32 low = 0, high = image->patched ? image->nr_patched : 0;

	while (low < high) {
		u32 middle = low + (high - low) / 2;

		if (image->patched[middle].unit < unit)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

void *bsf_patched_find(const struct bsf_image *image, u64 unit)
{
	u32 index = bsf_patched_index(image, unit);

	if (!image->patched || index == image->nr_patched || image->patched[index].unit != unit)
		return NULL;
	return image->patched[index].data;
}

static u64 device_units(const struct bsf_image *image)
{
	return image->dev->size >> BSF_UNIT_SHIFT;
}

int bsf_read(struct bsf_image *image, u64 unit, void *buf)
{
	void *data = bsf_patched_find(image, unit);
	int err;

	if (data) {
		memcpy(buf, data, BSF_UNIT);
		return 0;
	}
	if (unit >= device_units(image))
		return -ERANGE;
	data = bsf_alloc_units(1);
	if (!data)
		return -ENOMEM;
	err = image->dev->read(image->dev, unit, 1, data);
	if (!err)
		memcpy(buf, data, BSF_UNIT);
	bsf_free(data);
	return err;
}

static bool line_covers(const struct cache_line *line, u64 unit)
{
	return unit - line->first < line->count;
}

/* Reading ahead from the masks and pages stops where they do. */
static u64 read_limit(const struct bsf_image *image, u64 unit)
{
	u64 last_page = bsf_page_unit(&image->sb, image->sb.md_len - 1);

	return unit <= last_page ? last_page + 1 : device_units(image);
}

/* Scattered misses evict nothing: they would read a line for each unit. */
static void fill_line(struct bsf_image *image, struct cache_line *line, u64 unit)
{
	u64 first = unit / LINE_UNITS * LINE_UNITS;
	u32 count = min_t(u64, LINE_UNITS, read_limit(image, unit) - first);
	bool sequential = first - image->cache->last_miss <= LINE_UNITS;

	image->cache->last_miss = first;
	if (line->data && !sequential)
		return;
	if (line->count < count) {
		bsf_free(line->data);
		line->data = bsf_alloc_units(count);
	}
	line->first = first;
	line->count = line->data ? count : 0;
	line->valid = line->data && !image->dev->read(image->dev, first, count, line->data);
}

int bsf_view(struct bsf_image *image, u64 unit, const void **data)
{
	struct cache_line *line;

	cond_resched();
	*data = bsf_patched_find(image, unit);
	if (*data)
		return 0;
	if (unit >= device_units(image))
		return -ERANGE;
	image->cache = image->cache ?: bsf_alloc(sizeof(*image->cache));
	if (!image->cache)
		return -ENOMEM;

	line = &image->cache->line[unit / LINE_UNITS % LINES];
	if (!line_covers(line, unit))
		fill_line(image, line, unit);
	if (line->valid && line_covers(line, unit)) {
		*data = (u8 *)line->data + unit % LINE_UNITS * BSF_UNIT;
		return 0;
	}

	image->cache->single = image->cache->single ?: bsf_alloc_units(1);
	*data = image->cache->single;
	return *data ? image->dev->read(image->dev, unit, 1, image->cache->single) : -ENOMEM;
}

void bsf_cache_drop(struct bsf_image *image)
{
	if (!image->cache)
		return;
	for (u32 i = 0; i < LINES; i++)
		bsf_free(image->cache->line[i].data);
	bsf_free(image->cache->single);
	bsf_free(image->cache);
	image->cache = NULL;
}
