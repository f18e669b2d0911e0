/* SPDX-License-Identifier: GPL-2.0 */
/* Hashes, random numbers, sorting and FIFOs. */
#ifndef SIM_LIB_H
#define SIM_LIB_H

struct xxh64_state {
	u64 opaque[12];
};

u64 xxh64(const void *data, size_t length, u64 seed);
void xxh64_reset(struct xxh64_state *state, u64 seed);
int xxh64_update(struct xxh64_state *state, const void *data, size_t length);
u64 xxh64_digest(const struct xxh64_state *state);
u32 crc32c(u32 crc, const void *data, size_t length);

/* These never reach the disk, so they need not be the kernel's. */
#define GOLDEN_RATIO_64			0x9e3779b97f4a7c15ULL
#define hash_64(value, bits)		((u32)((u64)(value) * GOLDEN_RATIO_64 >> (64 - (bits))))
#define hash_32				hash_64
#define hash_long			hash_64
#define hash_ptr(pointer, bits)		hash_64(sim_serial_of(pointer), bits)
#define jhash(data, length, seed)	((u32)xxh64(data, length, seed))
#define jhash_2words(a, b, seed)	jhash(((u32[]){ a, b }), 8, seed)

void get_random_bytes(void *to, size_t size);
#define get_random_u64()	sim_random()
#define get_random_u32()	((u32)sim_random())
#define get_random_u8()		((u8)sim_random())

unsigned long gcd(unsigned long a, unsigned long b);
void sort(void *base, size_t count, size_t size, int (*compare)(const void *, const void *),
	  void (*exchange)(void *, void *, int));

#define DECLARE_KFIFO(name, type, size)	struct { unsigned int in, out; type items[size]; } name
#define INIT_KFIFO(fifo)		((fifo).in = (fifo).out = 0)
#define SIM_FIFO_AT(fifo, end)		((fifo)->items[(fifo)->end++ % ARRAY_SIZE((fifo)->items)])
#define SIM_FIFO_MOVE(count, possible, move, lock) ({		\
	unsigned int moved = 0;					\
	unsigned long irq_flags;				\
								\
	spin_lock_irqsave(lock, irq_flags);			\
	for (; moved < (count) && (possible); moved++)		\
		move;						\
	spin_unlock_irqrestore(lock, irq_flags);		\
	moved;							\
})
#define kfifo_in_spinlocked(fifo, from, count, lock) \
	SIM_FIFO_MOVE(count, (fifo)->in - (fifo)->out < ARRAY_SIZE((fifo)->items), \
		      SIM_FIFO_AT(fifo, in) = (from)[moved], lock)
#define kfifo_out_spinlocked(fifo, to, count, lock) \
	SIM_FIFO_MOVE(count, (fifo)->in != (fifo)->out, (to)[moved] = SIM_FIFO_AT(fifo, out), lock)

#endif
