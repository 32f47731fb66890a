/*
 * bench_nbd_map URI CONTEXT: maps an export with libnbd, and prints the milliseconds from
 * connecting to the last reply, the extents and the dirty bytes. Unlike nbdinfo, it does nothing
 * else.
 */
#include <inttypes.h>
#include <libnbd.h>
#include <stdio.h>
#include <time.h>

/* The longest that keeps every server's alignment. */
#define REQUEST_SIZE (UINT64_C(1) << 31)

struct totals {
    uint64_t offset, extents, dirty_bytes;
};

/* NOLINTBEGIN(readability-non-const-parameter): the type is libnbd's */
static int add_extents(void *user, const char *context, uint64_t offset, uint32_t *words,
                       size_t count, int *error)
{
    (void)context, (void)error;
    struct totals *totals = user;
    uint64_t dirty_bytes = 0;
    for (size_t i = 0; i < count; i += 2) {
        offset += words[i];
        dirty_bytes += (uint64_t)words[i] * (words[i + 1] & 1);
    }
    *totals =
        (struct totals){offset, totals->extents + count / 2, totals->dirty_bytes + dirty_bytes};
    return 0;
}
/* NOLINTEND(readability-non-const-parameter) */

static double now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e3 + (double)now.tv_nsec / 1e6;
}

static int map(struct nbd_handle *nbd, const char *uri, const char *context)
{
    struct totals totals = {0};
    nbd_extent_callback callback = {.callback = add_extents, .user_data = &totals};
    double start = now_ms();
    if (nbd_add_meta_context(nbd, context) || nbd_connect_uri(nbd, uri))
        return -1;
    for (uint64_t size = (uint64_t)nbd_get_size(nbd); totals.offset < size;) {
        uint64_t left = size - totals.offset;
        if (nbd_block_status(nbd, left < REQUEST_SIZE ? left : REQUEST_SIZE, totals.offset,
                             callback, 0))
            return -1;
    }
    printf("%.2f %" PRIu64 " %" PRIu64 "\n", now_ms() - start, totals.extents, totals.dirty_bytes);
    return nbd_shutdown(nbd, 0);
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        fputs("usage: bench_nbd_map URI CONTEXT\n", stderr);
        return 2;
    }
    struct nbd_handle *nbd = nbd_create();
    int rc = nbd ? map(nbd, argv[1], argv[2]) : -1;
    if (rc)
        fprintf(stderr, "bench_nbd_map: %s\n", nbd_get_error());
    nbd_close(nbd);
    return rc != 0;
}
