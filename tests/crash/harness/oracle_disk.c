/* The live disk: each cell holds its last durable contents, or something written since. */
#include "oracle.h"

/* No cell holds this, so it shows which cells an entry leaves alone. */
#define UNTOUCHED (UINT16_MAX - 1)

static bool is_flushed(const struct ledger *ledger, const struct entry *write, unsigned volume)
{
    for (unsigned i = 0; i < ledger->entry_count; i++) {
        const struct entry *flush = &ledger->entries[i];
        if ((flush->kind == FLUSH || flush->kind == CLOSE) && concerns(flush, volume) &&
            done(&flush->span) && precedes(&write->span, &flush->span))
            return true;
    }
    return false;
}

static bool survives(const struct world *world, const struct entry *entry, unsigned volume,
                     enum crash crash)
{
    if (!done(&entry->span) || world->disk_failed)
        return false;
    if (crash != POWER_CUT)
        return true;
    if (entry->kind == OBSERVE)
        return entry->crash == POWER_CUT;
    return entry->kind != WRITE || entry->fua || is_flushed(world->ledger, entry, volume);
}

static void weigh(bool *possible, bool matches, bool certain)
{
    *possible = matches || (*possible && !certain);
}

bool oracle_disk_is_possible(const struct world *world, unsigned volume, const struct image *disk,
                             enum crash crash, bool rolling_back)
{
    const struct ledger *ledger = world->ledger;
    bool cells[CELLS], size = disk->size == ledger->start[volume].size;
    for (unsigned cell = 0; cell < CELLS; cell++)
        cells[cell] = disk->tags[cell] == ledger->start[volume].tags[cell];

    struct image effect;
    for (unsigned cell = 0; cell < CELLS; cell++)
        effect.tags[cell] = UNTOUCHED;
    for (unsigned i = 0; i < ledger->entry_count; i++) {
        const struct entry *entry = &ledger->entries[i];
        bool whole = entry->kind == RESIZE || entry->kind == OBSERVE ||
                     (entry->kind == ROLLBACK && (rolling_back || done(&entry->span)));
        if (!concerns(entry, volume) || !(whole || entry->kind == WRITE))
            continue;
        bool certain = survives(world, entry, volume, crash);
        ledger_apply(ledger, entry, volume, &effect);
        if (whole)
            weigh(&size, disk->size == effect.size, certain);
        unsigned end = whole ? CELLS : entry->first_cell + (unsigned)(entry->length / CELL);
        for (unsigned cell = entry->first_cell; cell < end; cell++) {
            if (effect.tags[cell] != UNTOUCHED)
                weigh(&cells[cell], disk->tags[cell] == effect.tags[cell], certain);
            effect.tags[cell] = UNTOUCHED;
        }
    }
    return size && !memchr(cells, false, sizeof cells);
}
