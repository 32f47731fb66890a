#include "ledger.h"

#include <inttypes.h>

#define CELL_WORDS (CELL / sizeof(uint32_t))

struct mark_id mark_id(unsigned mark)
{
    struct mark_id id = {""};
    if (mark != NOW)
        snprintf(id.text, sizeof id.text, "c%u", mark);
    return id;
}

void cell_fill(uint8_t *bytes, unsigned cell, uint16_t tag)
{
    uint32_t word = tag ? cell << 16 | tag : 0;
    for (size_t i = 0; i < CELL_WORDS; i++)
        memcpy(bytes + i * sizeof word, &word, sizeof word);
}

uint16_t cell_tag(const uint8_t *bytes, unsigned cell)
{
    uint32_t word;
    memcpy(&word, bytes, sizeof word);
    if ((word && word >> 16 != cell) || memcmp(bytes, bytes + sizeof word, CELL - sizeof word) != 0)
        return UINT16_MAX;
    return (uint16_t)word;
}

static void clip(struct span *span, uint64_t position)
{
    if (span->begin.position > position)
        span->begin.tick = 0;
    if (span->end.position > position)
        span->end.tick = 0;
    span->begin.position = span->end.position = 0;
}

void ledger_copy_until(struct ledger *copy, const struct ledger *ledger, uint64_t position)
{
    memcpy(copy, ledger, offsetof(struct ledger, snapshots));
    memcpy(copy->snapshots, ledger->snapshots, ledger->snapshot_count * sizeof(struct image));
    memcpy(copy->entries, ledger->entries, ledger->entry_count * sizeof(struct entry));
    clip(&copy->setup, position);
    clip(&copy->area, position);
    for (struct mark *mark = copy->marks; mark < copy->marks + copy->mark_count; mark++) {
        struct span *spans[] = {&mark->create, &mark->drop, &mark->remove, &mark->hold,
                                &mark->unhold};
        for (size_t i = 0; i < COUNT_OF(spans); i++)
            clip(spans[i], position);
    }
    for (unsigned i = 0; i < copy->entry_count; i++)
        clip(&copy->entries[i].span, position);
    while (copy->entry_count && !began(&copy->entries[copy->entry_count - 1].span))
        copy->entry_count--;
    while (copy->mark_count && !began(&copy->marks[copy->mark_count - 1].create))
        copy->mark_count--;
}

/* A crash ends every call that was open. */
static bool crash_between(const struct ledger *ledger, const struct entry *entry, uint32_t from,
                          uint32_t to)
{
    for (; entry < ledger->entries + ledger->entry_count; entry++)
        if (entry->crash && entry->span.begin.tick > from && entry->span.begin.tick <= to)
            return true;
    return false;
}

enum side ledger_side(const struct ledger *ledger, const struct entry *entry, unsigned mark)
{
    if (mark == NOW)
        return BEFORE;
    const struct span *create = &ledger->marks[mark].create;
    if (precedes(&entry->span, create))
        return BEFORE;
    if (precedes(create, &entry->span))
        return AFTER;
    /* Only writes run beside a create. */
    if (entry->kind != WRITE)
        return entry->span.begin.tick < create->begin.tick ? BEFORE : AFTER;
    if (entry->commit_id)
        return entry->commit_id <= ledger->marks[mark].commit_id ? BEFORE : AFTER;
    return crash_between(ledger, entry, entry->span.begin.tick, create->begin.tick) ? BEFORE
                                                                                    : EITHER;
}

void ledger_apply(const struct ledger *ledger, const struct entry *entry, unsigned volume,
                  struct image *image)
{
    if (entry->kind == WRITE) {
        for (unsigned i = 0; i < WINDOW_CELLS; i++)
            if (entry->cells >> i & 1)
                image->tags[entry->first_cell + i] = entry->tag;
    } else if (entry->kind == RESIZE) {
        image->size = entry->length;
        for (unsigned cell = 0; cell < CELLS; cell++)
            if (cell_offset(cell) >= image->size)
                image->tags[cell] = 0;
    } else if (entry->kind == ROLLBACK) {
        ledger_image(ledger, volume, entry->mark, image);
    } else if (entry->kind == OBSERVE) {
        *image = ledger->snapshots[entry->snapshot];
    }
}

void ledger_image(const struct ledger *ledger, unsigned volume, unsigned mark, struct image *image)
{
    *image = ledger->start[volume];
    for (unsigned i = 0; i < ledger->entry_count; i++) {
        const struct entry *entry = &ledger->entries[i];
        /* A failed write was read back; what any other unfinished call left is observed later. */
        bool known = entry->kind == WRITE ? entry->span.end.tick != 0 : done(&entry->span);
        if (concerns(entry, volume) && known && ledger_side(ledger, entry, mark) == BEFORE)
            ledger_apply(ledger, entry, volume, image);
    }
}

static void print_span(const char *name, const struct span *span, FILE *out)
{
    if (began(span))
        fprintf(out, " %s t%u-%u @%u-%u%s", name, span->begin.tick, span->end.tick,
                span->begin.position, span->end.position, done(span) ? "" : " IN DOUBT");
}

void ledger_print(const struct ledger *ledger, FILE *out)
{
    static const char *const kinds[] = {"write",    "flush",      "mark",    "resize", "reset",
                                        "rollback", "view-write", "release", "limit",  "settle",
                                        "close",    "open",       "observe"};
    for (unsigned i = 0; i < ledger->mark_count; i++) {
        const struct mark *mark = &ledger->marks[i];
        fprintf(out, "c%u volumes %u type %u%s commit %" PRIu64, i, mark->volumes, mark->type,
                mark->transient ? " transient" : "", mark->commit_id);
        print_span("create", &mark->create, out);
        print_span("drop", &mark->drop, out);
        print_span("delete", &mark->remove, out);
        fputc('\n', out);
    }
    for (unsigned i = 0; i < ledger->entry_count; i++) {
        const struct entry *entry = &ledger->entries[i];
        print_span(kinds[entry->kind], &entry->span, out);
        fprintf(out, " volumes %u %" PRIu64 "+%" PRIu64 " tag %u c%u crash %d commit %" PRIu64 "\n",
                entry->volumes, entry->offset, entry->length, entry->tag, entry->mark,
                (int)entry->crash, entry->commit_id);
    }
}
