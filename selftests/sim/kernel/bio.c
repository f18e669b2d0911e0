// SPDX-License-Identifier: GPL-2.0
/* Building bios, and handing them to a simulated disk. */
#include "kernel.h"

static const int errors[] = {
	[BLK_STS_NOTSUPP] = -EOPNOTSUPP, [BLK_STS_NOSPC] = -ENOSPC, [BLK_STS_RESOURCE] = -ENOMEM,
	[BLK_STS_AGAIN] = -EAGAIN, [BLK_STS_IOERR] = -EIO,
};

int blk_status_to_errno(blk_status_t status)
{
	return errors[status];
}

blk_status_t errno_to_blk_status(int err)
{
	blk_status_t status = BLK_STS_OK;

	while (status < BLK_STS_IOERR && errors[status] != err)
		status++;
	return status;
}

struct bio_vec sim_bvec_at(const struct bio_vec *vecs, struct bvec_iter iter, bool one_page)
{
	void *at = bvec_virt(&vecs[iter.bi_idx]) + iter.bi_bvec_done;
	unsigned int bytes = min(iter.bi_size, vecs[iter.bi_idx].bv_len - iter.bi_bvec_done);

	if (one_page)
		bytes = min(bytes, PAGE_SIZE - offset_in_page(at));
	return (struct bio_vec){ virt_to_page(at), bytes, offset_in_page(at) };
}

bool bvec_iter_advance(const struct bio_vec *vecs, struct bvec_iter *iter, unsigned int bytes)
{
	sim_assert(bytes <= iter->bi_size, "an iterator is advanced past its end");
	iter->bi_size -= bytes;
	iter->bi_bvec_done += bytes;
	while (iter->bi_bvec_done && iter->bi_bvec_done >= vecs[iter->bi_idx].bv_len)
		iter->bi_bvec_done -= vecs[iter->bi_idx++].bv_len;
	return true;
}

int bioset_init(struct bio_set *set, unsigned int size, unsigned int front_pad, int flags)
{
	*set = (struct bio_set){ front_pad, kmalloc(1, GFP_KERNEL) };
	return set->reserve ? 0 : -ENOMEM;
}

void bioset_exit(struct bio_set *set)
{
	kfree(set->reserve);
	set->reserve = NULL;
}

void bio_init(struct bio *bio, struct block_device *bdev, struct bio_vec *vecs,
	      unsigned short count, blk_opf_t opf)
{
	*bio = (struct bio){ .bi_bdev = bdev, .bi_opf = opf, .bi_io_vec = vecs,
			     .bi_max_vecs = count };
}

struct bio *bio_alloc_bioset(struct block_device *bdev, unsigned short count, blk_opf_t opf,
			     gfp_t gfp, struct bio_set *set)
{
	void *memory = kmalloc(set->front_pad + sizeof(struct bio) + count * sizeof(struct bio_vec),
			       gfpflags_allow_blocking(gfp) ? gfp | __GFP_NOFAIL : gfp);
	struct bio *bio;

	sim_assert(set->reserve && count <= BIO_MAX_VECS, "that bio cannot be had from that set");
	if (!memory)
		return NULL;
	bio = memory + set->front_pad;
	bio_init(bio, bdev, (struct bio_vec *)(bio + 1), count, opf);
	bio->bi_pool = set;
	return bio;
}

int bio_init_clone(struct block_device *bdev, struct bio *bio, struct bio *source, gfp_t gfp)
{
	bio_init(bio, bdev, source->bi_io_vec, 0, source->bi_opf);
	bio->bi_iter = source->bi_iter;
	bio->bi_ioprio = source->bi_ioprio;
	return 0;
}

struct bio *bio_alloc_clone(struct block_device *bdev, struct bio *source, gfp_t gfp,
			    struct bio_set *set)
{
	struct bio *bio = bio_alloc_bioset(bdev, 0, 0, gfp, set);

	if (bio) {
		bio_init_clone(bdev, bio, source, gfp);
		bio->bi_pool = set;
	}
	return bio;
}

void bio_put(struct bio *bio)
{
	sim_assert(bio->bi_pool->reserve, "a bio has outlived its set");
	kfree((void *)bio - bio->bi_pool->front_pad);
}

void __bio_add_page(struct bio *bio, struct page *page, unsigned int bytes, unsigned int offset)
{
	sim_assert(bio->bi_vcnt < bio->bi_max_vecs, "a page is added to a full bio");
	bio->bi_io_vec[bio->bi_vcnt++] = (struct bio_vec){ page, bytes, offset };
	bio->bi_iter.bi_size += bytes;
}

int bio_add_page(struct bio *bio, struct page *page, unsigned int bytes, unsigned int offset)
{
	if (bio->bi_vcnt == bio->bi_max_vecs)
		return 0;
	__bio_add_page(bio, page, bytes, offset);
	return bytes;
}

void bio_list_add(struct bio_list *list, struct bio *bio)
{
	bio->bi_next = NULL;
	*(list->head ? &list->tail->bi_next : &list->head) = bio;
	list->tail = bio;
}

struct bio *bio_list_pop(struct bio_list *list)
{
	struct bio *bio = list->head;

	if (bio) {
		list->head = bio->bi_next;
		bio->bi_next = NULL;
	}
	return bio;
}

void submit_bio(struct bio *bio)
{
	might_sleep();
	if (current->bio_list)
		bio_list_add(current->bio_list, bio);
	else
		bio->bi_bdev->bd_disk->fops->submit_bio(bio);
	sim_preempt();
}

static void wake_submitter(struct bio *bio)
{
	complete(bio->bi_private);
}

int submit_bio_wait(struct bio *bio)
{
	DECLARE_COMPLETION_ONSTACK(done);

	bio->bi_private = &done;
	bio->bi_end_io = wake_submitter;
	submit_bio(bio);
	wait_for_completion(&done);
	return blk_status_to_errno(bio->bi_status);
}

int sim_issue(struct block_device *bdev, blk_opf_t opf, sector_t sector, sector_t count)
{
	int err;

	do {
		sector_t step = min(count, SZ_1G >> SECTOR_SHIFT);
		struct bio bio;

		bio_init(&bio, bdev, NULL, 0, opf);
		bio.bi_iter = (struct bvec_iter){ sector, step << SECTOR_SHIFT };
		err = submit_bio_wait(&bio);
		sector += step;
		count -= step;
	} while (count && !err);
	return err;
}

void blk_start_plug(struct blk_plug *plug)
{
	if (current->plug)
		return;
	*plug = (struct blk_plug){ .cb_list = LIST_HEAD_INIT(plug->cb_list) };
	current->plug = plug;
}

void blk_finish_plug(struct blk_plug *plug)
{
	if (current->plug == plug)
		current->plug = NULL;
}
