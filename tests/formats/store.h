/*
 * The stores that a release made, as archives. Each holds "store", the image "vda.img" and the pool
 * area "area.img". Never remake an archive of a released format: add one for the new format, with
 * `formats_store --make DIR` and `tar -S`.
 */
#ifndef TESTS_FORMATS_STORE_H
#define TESTS_FORMATS_STORE_H

#include "support/fixture.h"

#define BLOCK FIXTURE_BLOCK
#define VDA_SIZE (64 * BLOCK + 100)
#define WIDE_SIZE (UINT64_C(1) << 45)

/* Opens the store in `f->dir`, with its area, "vda", and the wide "vdb" on a memory device. */
void sample_open(struct fixture *f, uint32_t store_flags);

/* The ranges that "vdb" has between its checkpoints "a" and "b". False past the last. */
bool sample_wide_range(uint64_t index, cbt_extent *range);

/* Makes <dir>/clean, and <dir>/unclean from a process that ends without closing. */
void sample_make(const char *dir);

#endif
