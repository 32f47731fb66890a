/*
 * The shared memory that holds a store's live tiles. It outlives the process and not the boot, and
 * each tile is labelled, so that recovery needs nothing else. Its lock is a leaf.
 */
#ifndef CBT_BITMAP_ARENA_H
#define CBT_BITMAP_ARENA_H

#include "base/events.h"
#include "bitmap/tile.h"

#include <stdatomic.h>

struct arena;

/* The directory of such files. */
struct arena_home {
    char *path;
    int fd; /* if it is not AT_FDCWD, the path is only for messages */
};

/* Which file belongs to one run of one store, in one directory. */
struct arena_identity {
    cbt_guid store;
    uint64_t device;
    uint64_t inode;
    uint64_t run; /* consecutive runs use different names, so that both files can exist */
    cbt_guid nonce;
};

struct tile_label {
    uint32_t volume;
    uint32_t key;
    uint64_t layer;
};

struct live_tile {
    _Atomic uint64_t *words;
    uint32_t slot; /* 0 if it is in private memory */
};

/* Fails only for lack of memory: without a usable file the arena is degraded. */
int arena_create(const struct arena_home *home, const struct arena_identity *identity,
                 struct events *events, struct arena **arena);

/* With `keep`, the file stays for recovery, and so do the tiles given back from now on. */
void arena_close(struct arena *arena, bool keep);
void arena_freeze(struct arena *arena);

/*
 * A zeroed tile, whose pages are reserved. With `nowait` it is one of a few that were reserved
 * ahead, or CBT_E_AGAIN with no message. Background work keeps those few at hand.
 */
int arena_take(struct arena *arena, const struct tile_label *label, bool nowait,
               struct live_tile *tile);
void arena_reserve_ahead(struct arena *arena);
void arena_give(struct arena *arena, const struct live_tile *tile);

/* Recovery must find at least this metadata transaction, and the journal up to this sequence. */
void arena_note_transaction(struct arena *arena, uint64_t transaction);
void arena_note_journal(struct arena *arena, uint64_t sequence);

bool arena_is_degraded(struct arena *arena);
uint64_t arena_bytes(struct arena *arena);

/* What an earlier run left. */
struct arena_remains {
    bool found;    /* it is that run's, and the machine has not restarted */
    bool complete; /* every live tile was visited */
    uint64_t transaction;
    uint64_t journal;
};

typedef int (*arena_visit_fn)(void *user, const struct tile_label *label, const struct tile *tile);

/* Fails only if `visit` does. */
int arena_recover(const struct arena_home *home, const struct arena_identity *identity,
                  arena_visit_fn visit, void *user, struct arena_remains *remains);
void arena_remove(const struct arena_home *home, const struct arena_identity *identity);

#endif
