/* SPDX-License-Identifier: GPL-2.0 */
/* Bios, and the plugs, priorities and cgroups that go with them. */
#ifndef SIM_BIO_H
#define SIM_BIO_H

#define SECTOR_SHIFT	9
#define SECTOR_SIZE	(1 << SECTOR_SHIFT)

typedef u32 blk_opf_t;
typedef u8 blk_status_t;

enum req_op { REQ_OP_READ, REQ_OP_WRITE, REQ_OP_FLUSH, REQ_OP_DISCARD, REQ_OP_WRITE_ZEROES = 5 };

enum {
	REQ_OP_MASK = 0xff, REQ_SYNC = 1 << 8, REQ_META = 1 << 9, REQ_PRIO = 1 << 10,
	REQ_IDLE = 1 << 11, REQ_BACKGROUND = 1 << 12, REQ_SWAP = 1 << 13, REQ_FUA = 1 << 14,
	REQ_PREFLUSH = 1 << 15, REQ_NOWAIT = 1 << 16, REQ_NOUNMAP = 1 << 17, REQ_RAHEAD = 1 << 18,
};

enum {
	BLK_STS_OK, BLK_STS_NOTSUPP, BLK_STS_NOSPC, BLK_STS_RESOURCE, BLK_STS_AGAIN, BLK_STS_IOERR,
};

int blk_status_to_errno(blk_status_t status);
blk_status_t errno_to_blk_status(int err);

#define op_is_write(opf)	(!!((opf) & 1))

struct bio_vec {
	struct page *bv_page;
	unsigned int bv_len, bv_offset;
};

struct bvec_iter {
	sector_t bi_sector;
	unsigned int bi_size, bi_idx, bi_bvec_done;
};

/* The rest of the vector that @iter is in; with @one_page, only to the end of its page. */
struct bio_vec sim_bvec_at(const struct bio_vec *vecs, struct bvec_iter iter, bool one_page);
bool bvec_iter_advance(const struct bio_vec *vecs, struct bvec_iter *iter, unsigned int bytes);

#define SIM_EACH_BVEC(vec, vecs, iter, start, one_page) \
	for (iter = (start); (iter).bi_size && (vec = sim_bvec_at(vecs, iter, one_page), true); \
	     (iter).bi_sector += (vec).bv_len >> SECTOR_SHIFT, \
	     bvec_iter_advance(vecs, &(iter), (vec).bv_len))
#define for_each_bvec(vec, vecs, iter, start)	SIM_EACH_BVEC(vec, vecs, iter, start, true)
#define __bio_for_each_segment(vec, bio, iter, start) \
	for_each_bvec(vec, (bio)->bi_io_vec, iter, start)
#define bio_for_each_segment(vec, bio, iter) __bio_for_each_segment(vec, bio, iter, (bio)->bi_iter)
#define bio_for_each_bvec(vec, bio, iter) \
	SIM_EACH_BVEC(vec, (bio)->bi_io_vec, iter, (bio)->bi_iter, false)
#define mp_bvec_iter_bvec(vecs, iter)	sim_bvec_at(vecs, iter, false)
#define bvec_iter_advance_single	bvec_iter_advance
#define bvec_virt(vec)			(page_address((vec)->bv_page) + (vec)->bv_offset)
#define bvec_kmap_local			bvec_virt
#define memcpy_to_bvec(vec, from)	memcpy(bvec_virt(vec), from, (vec)->bv_len)
#define memcpy_from_bvec(to, vec)	memcpy(to, bvec_virt(vec), (vec)->bv_len)
#define memzero_bvec(vec)		memset(bvec_virt(vec), 0, (vec)->bv_len)

struct cgroup_subsys_state {
	char unused;
};

struct bio;
typedef void (bio_end_io_t)(struct bio *bio);

struct bio {
	struct bio *bi_next;
	struct block_device *bi_bdev;
	blk_opf_t bi_opf;
	unsigned short bi_flags, bi_ioprio, bi_vcnt, bi_max_vecs;
	blk_status_t bi_status;
	struct bvec_iter bi_iter;
	bio_end_io_t *bi_end_io;
	void *bi_private;
	struct bio_vec *bi_io_vec;
	struct bio_set *bi_pool;
	struct cgroup_subsys_state *css;
};

struct bio_set {
	unsigned int front_pad;
	void *reserve;
};

struct bio_list {
	struct bio *head, *tail;
};

enum { BIO_BPS_THROTTLED, BIO_CGROUP_ACCT };
enum { BIO_POOL_SIZE = 2, BIOSET_NEED_BVECS = 1, BIO_MAX_VECS = 256 };

int bioset_init(struct bio_set *set, unsigned int size, unsigned int front_pad, int flags);
void bioset_exit(struct bio_set *set);
void bio_init(struct bio *bio, struct block_device *bdev, struct bio_vec *vecs,
	      unsigned short count, blk_opf_t opf);
struct bio *bio_alloc_bioset(struct block_device *bdev, unsigned short count, blk_opf_t opf,
			     gfp_t gfp, struct bio_set *set);
int bio_init_clone(struct block_device *bdev, struct bio *bio, struct bio *source, gfp_t gfp);
struct bio *bio_alloc_clone(struct block_device *bdev, struct bio *source, gfp_t gfp,
			    struct bio_set *set);
void bio_put(struct bio *bio);
void __bio_add_page(struct bio *bio, struct page *page, unsigned int bytes, unsigned int offset);
int bio_add_page(struct bio *bio, struct page *page, unsigned int bytes, unsigned int offset);
void bio_list_add(struct bio_list *list, struct bio *bio);
struct bio *bio_list_pop(struct bio_list *list);
void submit_bio(struct bio *bio);
int submit_bio_wait(struct bio *bio);
/* For a bio without data. */
int sim_issue(struct block_device *bdev, blk_opf_t opf, sector_t sector, sector_t count);

#define submit_bio_noacct		submit_bio
#define bio_uninit(bio)			((void)(bio))
#define bio_op(bio)			((enum req_op)((bio)->bi_opf & REQ_OP_MASK))
#define bio_endio(bio)			((bio)->bi_end_io(bio))
#define bio_io_error(bio)		((bio)->bi_status = BLK_STS_IOERR, bio_endio(bio))
#define bio_set_flag(bio, flag)		((bio)->bi_flags |= 1 << (flag))
#define bio_set_dev(bio, bdev)		((bio)->bi_bdev = (bdev))
#define bio_sectors(bio)		((bio)->bi_iter.bi_size >> SECTOR_SHIFT)
#define bio_end_sector(bio)		((bio)->bi_iter.bi_sector + bio_sectors(bio))
#define bio_max_segs(count)		min_t(unsigned int, count, BIO_MAX_VECS)
#define blkdev_issue_flush(bdev)	sim_issue(bdev, REQ_OP_WRITE | REQ_PREFLUSH, 0, 0)
#define blkdev_issue_discard(bdev, sector, count, gfp) \
	sim_issue(bdev, REQ_OP_DISCARD, sector, count)
#define blkdev_issue_zeroout(bdev, sector, count, gfp, flags) \
	sim_issue(bdev, REQ_OP_WRITE_ZEROES, sector, count)

#define blkcg_root_css				((struct cgroup_subsys_state *)NULL)
#define bio_blkcg_css(bio)			((bio)->css)
#define bio_associate_blkg_from_css(bio, to)	((bio)->css = (to))
#define bio_clone_blkg_association(bio, from)	((bio)->css = (from)->css)
#define kthread_associate_blkcg(css)		((void)(css))

enum { IOPRIO_CLASS_NONE, IOPRIO_CLASS_RT, IOPRIO_CLASS_BE, IOPRIO_CLASS_IDLE };

#define IOPRIO_PRIO_VALUE(class, level)	((class) * 8192 + (level))
#define IOPRIO_PRIO_CLASS(priority)	((priority) / 8192)
#define IOPRIO_DEFAULT			0
#define IOPRIO_BE_NORM			4
#define ioprio_valid(priority)		(IOPRIO_PRIO_CLASS(priority) != IOPRIO_CLASS_NONE)
#define get_current_ioprio()		(current->ioprio)
#define set_task_ioprio(task, priority)	((task)->ioprio = (priority))
#define task_nice_ioclass(task)		IOPRIO_CLASS_BE
#define task_nice_ioprio(task)		IOPRIO_BE_NORM

/* It holds nothing back. */
struct blk_plug {
	struct request *mq_list, *cached_rq;
	bool multiple_queues;
	struct list_head cb_list;
};

void blk_start_plug(struct blk_plug *plug);
void blk_finish_plug(struct blk_plug *plug);

#endif
