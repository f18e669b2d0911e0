// SPDX-License-Identifier: GPL-2.0
/*
 * Gathered reads. The pieces of a read are put in the order of the device, and those
 * that are adjacent or near share a bio. What lies between them goes to scratch memory.
 *
 * A gap holds other blobs' data, so it never touches the reader's pages. Each byte of it
 * has memory of its own, since a layer beneath may verify what it has read. And it may
 * hold a bad sector, so a request whose gaps may have failed it is done again without.
 *
 * Nothing here waits for memory. Without it, pieces go in clones of their own.
 */
#include "io/internal.h"

#define FIRST_ROOM	14U
#define MOST_ROOM	960U
/* The largest that the page allocator still finds easily. */
#define SCRATCH_CHUNK	max_t(u32, SZ_32K, PAGE_SIZE)
/* A read's gaps add up to at most this many times its size, and one gap more. */
#define GAP_SHARE	4U
#define TOO_MANY	(BIO_MAX_VECS + 1U)

unsigned int bs_read_gap_kb = 64;

/* A part of one of the request's bios. iter.bi_sector is its place on the store's device. */
struct piece {
	struct bio *bio;
	struct bvec_iter iter;
};

/* The pieces that have not been sent. It belongs to the task that runs the request. */
struct bs_gather {
	u32 count;
	u32 room;
	u32 follows;	/* the bytes of its bio that come after the newest piece */
	u16 *order;	/* indexes of pieces, by sector; it lies behind them */
	struct piece pieces[];
};

/* What one bio may hold if the device is not to split it, and what the read may spend on gaps. */
struct bounds {
	u32 sectors;
	u32 segments;
	u32 segment_size;
	unsigned long virt_mask;
	unsigned long gap_mask;
	u32 gap;
	u32 gaps_left;
};

/* A bio for several pieces. */
struct group {
	struct bio bio;
	DECLARE_BITMAP(scratch, BIO_MAX_VECS);	/* the vectors to free */
	struct bio_vec vecs[];
};

static struct piece *piece_at(struct bs_gather *gather, u32 rank)
{
	return &gather->pieces[gather->order[rank]];
}

static sector_t piece_end(const struct piece *piece)
{
	return piece->iter.bi_sector + (piece->iter.bi_size >> SECTOR_SHIFT);
}

static void piece_send(struct bs_io *io, const struct piece *piece)
{
	struct bs_cursor cursor = { piece->bio, piece->iter };

	bs_io_send(io, &cursor, piece->iter.bi_sector, piece->iter.bi_size, 0);
}

static u32 segments_in(const struct bounds *bounds, u32 bytes)
{
	return bytes <= bounds->segment_size ? 1 : DIV_ROUND_UP(bytes, bounds->segment_size);
}

/* TOO_MANY if the device could not take it beside other memory. */
static u32 piece_segments(const struct bounds *bounds, const struct piece *piece)
{
	const struct bio_vec *vecs = piece->bio->bi_io_vec;
	struct bvec_iter iter = piece->iter;
	u32 segments = 0;

	while (iter.bi_size) {
		struct bio_vec vec = mp_bvec_iter_bvec(vecs, iter);

		if ((vec.bv_offset | vec.bv_len) & bounds->virt_mask)
			return TOO_MANY;
		segments += segments_in(bounds, vec.bv_len);
		bvec_iter_advance_single(vecs, &iter, vec.bv_len);
	}
	return segments;
}

static u32 gap_segments(const struct bounds *bounds, u32 bytes)
{
	u32 segments = bytes / SCRATCH_CHUNK * segments_in(bounds, SCRATCH_CHUNK);

	return segments + (bytes % SCRATCH_CHUNK ? segments_in(bounds, bytes % SCRATCH_CHUNK) : 0);
}

static void bounds_init(struct bounds *bounds, struct bs_io *io)
{
	struct request_queue *q = bdev_get_queue(bs_io_device(io)->bdev);

	bounds->sectors = queue_max_sectors(q);
	bounds->segments = min_t(u32, queue_max_segments(q), BIO_MAX_VECS);
	bounds->segment_size = queue_max_segment_size(q);
	bounds->virt_mask = queue_virt_boundary(q);
	bounds->gap_mask = bounds->virt_mask | queue_dma_alignment(q);
	bounds->gap = min_t(u32, READ_ONCE(bs_read_gap_kb), SZ_1K) * SZ_1K;
	if (READ_ONCE(io->no_gaps))
		bounds->gap = 0;
	bounds->gaps_left = GAP_SHARE * io->bytes + bounds->gap;
}

/* How many pieces from @first on fit one bio. If several do, *vecs is enough for them. */
static u32 group_plan(struct bs_gather *gather, u32 first, struct bounds *bounds, u32 *vecs)
{
	const struct piece *head = piece_at(gather, first), *last = head;
	u32 rank, segments = 0;

	for (rank = first + 1; rank < gather->count; rank++) {
		const struct piece *next = piece_at(gather, rank);
		/* Pieces that overlapped would seem to be far apart. */
		u64 gap = (u64)(next->iter.bi_sector - piece_end(last)) << SECTOR_SHIFT;

		if (gap > min(bounds->gap, bounds->gaps_left) || gap & bounds->gap_mask ||
		    piece_end(next) - head->iter.bi_sector > bounds->sectors)
			break;
		if (last == head)
			segments = piece_segments(bounds, head);
		segments += gap_segments(bounds, gap) + piece_segments(bounds, next);
		if (segments > bounds->segments)
			break;
		*vecs = segments;
		bounds->gaps_left -= gap;
		last = next;
	}
	return rank - first;
}

static void group_free(struct group *group)
{
	unsigned int i;

	for_each_set_bit(i, group->scratch, BIO_MAX_VECS)
		kfree(bvec_virt(&group->vecs[i]));
	bio_uninit(&group->bio);
	kfree(group);
}

static void group_end(struct bio *bio)
{
	struct group *group = container_of(bio, struct group, bio);
	blk_status_t status = bio->bi_status;
	struct bs_io *io = bio->bi_private;

	if (unlikely(status)) {
		bool refused = io->nowait && status == BLK_STS_AGAIN;

		if (refused || bitmap_empty(group->scratch, BIO_MAX_VECS)) {
			WRITE_ONCE(io->status, status);
		} else {
			bs_count(bs_io_device(io), BS_GAP_RETRIES, 1);
			WRITE_ONCE(io->no_gaps, true);
			WRITE_ONCE(io->to_worker, true);
		}
	}
	group_free(group);
	bs_io_put(io);
}

static bool group_add_gap(struct group *group, u32 bytes)
{
	while (bytes) {
		u32 step = min(bytes, SCRATCH_CHUNK);
		/* Only a power of two is sure to be aligned to its size. */
		void *scratch = kmalloc(roundup_pow_of_two(step), BS_GFP_TRY);

		if (!scratch)
			return false;
		__set_bit(group->bio.bi_vcnt, group->scratch);
		__bio_add_page(&group->bio, virt_to_page(scratch), step, offset_in_page(scratch));
		bytes -= step;
	}
	return true;
}

static void group_add_piece(struct group *group, const struct piece *piece)
{
	const struct bio_vec *vecs = piece->bio->bi_io_vec;
	struct bvec_iter iter = piece->iter;

	while (iter.bi_size) {
		struct bio_vec vec = mp_bvec_iter_bvec(vecs, iter);

		__bio_add_page(&group->bio, vec.bv_page, vec.bv_len, vec.bv_offset);
		bvec_iter_advance_single(vecs, &iter, vec.bv_len);
	}
}

/* False, with nothing sent, if there is no memory. */
static bool group_send(struct bs_io *io, u32 first, u32 count, u32 vecs)
{
	struct group *group = kmalloc(struct_size(group, vecs, vecs), BS_GFP_TRY);
	const struct piece *head = piece_at(io->gather, first);
	u32 gaps = 0;

	if (!group)
		return false;
	bio_init(&group->bio, NULL, group->vecs, vecs, REQ_OP_READ);
	bitmap_zero(group->scratch, BIO_MAX_VECS);
	group->bio.bi_iter.bi_sector = head->iter.bi_sector;
	for (u32 rank = first; rank < first + count; rank++) {
		const struct piece *piece = piece_at(io->gather, rank);
		u32 gap = (piece->iter.bi_sector - bio_end_sector(&group->bio)) << SECTOR_SHIFT;

		if (!group_add_gap(group, gap)) {
			group_free(group);
			return false;
		}
		group_add_piece(group, piece);
		gaps += gap;
	}
	bs_count(bs_io_device(io), BS_GATHERED_READS, 1);
	bs_count(bs_io_device(io), BS_GAP_BYTES, gaps);
	bs_io_send_bio(io, &group->bio, head->bio, group_end);
	return true;
}

/* Leaves it empty. */
static void gather_send(struct bs_io *io)
{
	struct bs_gather *gather = io->gather;
	struct bounds bounds;
	u32 count;

	bounds_init(&bounds, io);
	for (u32 first = 0; first < gather->count; first += count) {
		u32 vecs = 0;

		count = group_plan(gather, first, &bounds, &vecs);
		if (count > 1 && group_send(io, first, count, vecs))
			continue;
		for (u32 rank = first; rank < first + count; rank++)
			piece_send(io, piece_at(gather, rank));
	}
	gather->count = 0;
}

/* Most reads have few pieces, so the room starts small. Each size nearly fills its allocation. */
static bool gather_grow(struct bs_io *io)
{
	struct bs_gather *old = io->gather, *gather;
	u32 room = old ? min(old->room * 4 + 3, MOST_ROOM) : FIRST_ROOM;

	if (old && room == old->room)
		return false;
	gather = kmalloc(struct_size(gather, pieces, room) + room * sizeof(u16), BS_GFP_TRY);
	if (!gather)
		return false;
	gather->count = old ? old->count : 0;
	gather->room = room;
	gather->order = (u16 *)(gather->pieces + room);
	if (old) {
		memcpy(gather->pieces, old->pieces, old->count * sizeof(struct piece));
		memcpy(gather->order, old->order, old->count * sizeof(u16));
		kfree(old);
	}
	io->gather = gather;
	return true;
}

static void gather_insert(struct bs_gather *gather, const struct piece *piece)
{
	u32 low = 0, high = gather->count;

	while (low < high) {
		u32 middle = (low + high) / 2;

		if (piece_at(gather, middle)->iter.bi_sector < piece->iter.bi_sector)
			low = middle + 1;
		else
			high = middle;
	}
	memmove(gather->order + low + 1, gather->order + low, (gather->count - low) * sizeof(u16));
	gather->order[low] = gather->count;
	gather->pieces[gather->count++] = *piece;
}

/* Lengthens the newest piece, if this one comes next both on the device and in the bio. */
static bool gather_extend(struct bs_gather *gather, const struct piece *piece, u32 follows)
{
	struct piece *last;

	if (!gather->count)
		return false;
	last = &gather->pieces[gather->count - 1];
	if (last->bio != piece->bio || piece_end(last) != piece->iter.bi_sector ||
	    gather->follows != follows + piece->iter.bi_size)
		return false;
	last->iter.bi_size += piece->iter.bi_size;
	return true;
}

void bs_gather_add(struct bs_io *io, struct bs_cursor *cursor, sector_t sector, u32 bytes)
{
	/* A device in memory has no requests to save, and would copy the gaps. */
	if (!io->gather && (bdev_synchronous(bs_io_device(io)->bdev) || !gather_grow(io))) {
		bs_io_send(io, cursor, sector, bytes, 0);
		return;
	}
	while (bytes) {
		struct piece piece = { .iter = bs_cursor_take(cursor, bytes) };

		piece.bio = cursor->bio;
		piece.iter.bi_sector = sector;
		if (!gather_extend(io->gather, &piece, cursor->iter.bi_size)) {
			if (io->gather->count == io->gather->room && !gather_grow(io))
				gather_send(io);
			gather_insert(io->gather, &piece);
		}
		io->gather->follows = cursor->iter.bi_size;
		sector = piece_end(&piece);
		bytes -= piece.iter.bi_size;
	}
}

void bs_gather_end(struct bs_io *io)
{
	/* Otherwise the request has failed, or will start again. */
	if (!READ_ONCE(io->status) && !READ_ONCE(io->to_worker))
		gather_send(io);
	kfree(io->gather);
	io->gather = NULL;
}
