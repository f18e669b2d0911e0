// SPDX-License-Identifier: GPL-2.0
/* SPDK's metadata page: its checksum and its descriptors. */
#include "format/internal.h"

static __le32 page_crc(const struct bsf_disk_page *page)
{
	return cpu_to_le32(~bsf_crc32c(~0U, page, offsetof(struct bsf_disk_page, crc)));
}

void bsf_page_seal(void *unit)
{
	struct bsf_disk_page *page = unit;

	page->crc = page_crc(page);
}

bool bsf_page_sealed(const void *unit)
{
	const struct bsf_disk_page *page = unit;

	return page->crc == page_crc(page);
}

void bsf_page_start(struct bsf_disk_page *page, u64 id, u32 sequence)
{
	memset(page, 0, sizeof(*page));
	page->id = cpu_to_le64(id);
	page->sequence = cpu_to_le32(sequence);
	page->next = cpu_to_le32(BSF_NO_PAGE);
}

void *bsf_descriptor_put(struct bsf_disk_page *page, u32 offset, u8 type, u32 length)
{
	page->body[offset] = type;
	put_unaligned_le32(length, page->body + offset + 1);
	return page->body + offset + BSF_DESCRIPTOR_HEADER;
}

int bsf_descriptor_next(const struct bsf_disk_page *page, u32 *offset, struct bsf_descriptor *desc)
{
	while (*offset + BSF_DESCRIPTOR_HEADER <= BSF_PAGE_BODY) {
		desc->type = page->body[*offset];
		desc->length = get_unaligned_le32(page->body + *offset + 1);
		if (desc->type == BSF_DESC_PADDING && !desc->length)
			break;
		*offset += BSF_DESCRIPTOR_HEADER;
		if (desc->length > BSF_PAGE_BODY - *offset)
			return -EUCLEAN;
		desc->body = page->body + *offset;
		*offset += desc->length;
		if (desc->type != BSF_DESC_PADDING)
			return 1;
	}
	return 0;
}
