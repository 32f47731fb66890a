/* Error handling that the small examples share: say what failed, and exit. */
#ifndef EXAMPLES_EXAMPLE_H
#define EXAMPLES_EXAMPLE_H

#include <libcbt/cbt.h>
#include <stdio.h>
#include <stdlib.h>

/* For a library call. */
#define CHECK(call) example_check(call, #call)
/* For anything else that must be true. */
#define REQUIRE(condition) ((condition) ? (void)0 : example_fail(#condition, "not true"))

_Noreturn static inline void example_fail(const char *what, const char *why)
{
    fprintf(stderr, "%s: %s\n", what, why);
    exit(1);
}

static inline void example_check(int rc, const char *call)
{
    if (rc)
        example_fail(call, cbt_error_message());
}

static inline cbt_store *example_new_store(const char *path, uint32_t flags)
{
    const cbt_store_options options = {.struct_size = sizeof options,
                                       .flags = CBT_STORE_CREATE | CBT_STORE_EXCLUSIVE | flags};
    cbt_store *store;
    CHECK(cbt_store_open(path, &options, &store));
    return store;
}

/* Passes each changed range to `copy`, in pieces of at most `piece` bytes. Returns their sum. */
static inline uint64_t example_copy_changes(cbt_volume *volume, const char *low, const char *high,
                                            uint64_t piece, void (*copy)(void *, cbt_extent),
                                            void *user)
{
    cbt_extent extents[64];
    cbt_diff_result page = {.struct_size = sizeof page};
    uint64_t bytes = 0;
    do {
        CHECK(cbt_changed_extents(volume, low, high, page.next_offset, extents, 64, NULL, &page));
        for (uint64_t i = 0; i < page.count; i++) {
            uint64_t end = extents[i].offset + extents[i].length;
            for (uint64_t at = extents[i].offset; at < end; at += piece)
                copy(user, (cbt_extent){at, end - at < piece ? end - at : piece});
        }
        bytes += page.bytes;
    } while (page.more);
    return bytes;
}

#endif
