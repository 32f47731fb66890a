/* Reports of changed blocks. */
#include "agent/commands/commands.h"

#include <inttypes.h>

enum { PAGE_EXTENTS = 1024, MAP_COLUMNS = 64, MAP_CELLS = 16 * MAP_COLUMNS };

#define OPTION_FROM BRACED("from", "ID", "The older end. Default: all that may be non-zero.")
#define OPTION_TO BRACED("to", "ID", "The newer end. Default: now.")
#define OPTION_NO_TEMPLATE                                                                         \
    BRACED("no-template", NULL, "Without --from: leave out a template's blocks.")

struct diff {
    struct job *job;
    const char *low, *high;
    cbt_diff_options options;
    cbt_diff_result whole;
    uint64_t extents, bytes; /* walked so far */
};

typedef void (*extent_fn)(const struct diff *diff, const cbt_extent *extent, void *user);

static int diff_start(struct job *job, struct diff *diff)
{
    *diff = (struct diff){
        .job = job,
        .low = job_option(job, "from"),
        .high = job_option(job, "to"),
        .options = {sizeof diff->options, job_flag(job, "no-template", CBT_DIFF_NO_TEMPLATE), 0},
        .whole = {.struct_size = sizeof diff->whole}};
    int rc = cbt_changed_bytes(job->handle, diff->low, diff->high, &diff->options, &diff->whole);
    return rc == CBT_E_NO_DEVICE && volume_problem(job->volume) ? volume_problem(job->volume) : rc;
}

static int diff_walk(struct diff *diff, extent_fn visit, void *user)
{
    cbt_extent extents[PAGE_EXTENTS];
    cbt_diff_result page = {.struct_size = sizeof page, .more = diff->whole.volume_size != 0};
    while (page.more && !ferror(diff->job->out)) {
        int rc = cbt_changed_extents(diff->job->handle, diff->low, diff->high, page.next_offset,
                                     extents, PAGE_EXTENTS, &diff->options, &page);
        if (!rc)
            rc = job_check_cancelled(diff->job);
        if (rc)
            return rc;
        if (page.volume_size != diff->whole.volume_size || (diff->whole.exact && !page.exact))
            return fail(CBT_E_BUSY, "the volume was resized or reset meanwhile: ask again");
        for (uint64_t i = 0; i < page.count; i++) {
            visit(diff, &extents[i], user);
            diff->extents++;
            diff->bytes += extents[i].length;
        }
    }
    return 0;
}

static void print_summary(const struct diff *diff, uint64_t bytes)
{
    char changed[SIZE_TEXT], size[SIZE_TEXT];
    fprintf(diff->job->out, "%s of %s changed (%s)\n", size_format(bytes, changed),
            size_format(diff->whole.volume_size, size),
            diff->whole.exact ? "exact" : "inexact: some of it may be unchanged");
}

static void print_json_extent(const struct diff *diff, const cbt_extent *extent, void *out)
{
    fprintf(out, "%s{\"offset\": %" PRIu64 ", \"length\": %" PRIu64 "}", diff->extents ? ", " : "",
            extent->offset, extent->length);
}

static void print_table_extent(const struct diff *diff, const cbt_extent *extent, void *out)
{
    if (!diff->extents)
        fprintf(out, "%16s  %16s\n", "OFFSET", "LENGTH");
    fprintf(out, "%16" PRIu64 "  %16" PRIu64 "\n", extent->offset, extent->length);
}

/* There can be millions of extents, so they are printed as they come; the JSON has no text. */
static int print_json(struct diff *diff)
{
    FILE *out = diff->job->out;
    fprintf(out, "{\"block_size\": %" PRIu32 ", \"size\": %" PRIu64 ", \"exact\": %s, ",
            diff->whole.block_size, diff->whole.volume_size, diff->whole.exact ? "true" : "false");
    if (job_option(diff->job, "summary")) {
        fprintf(out, "\"bytes\": %" PRIu64 "}\n", diff->whole.bytes);
        return 0;
    }
    fputs("\"extents\": [", out);
    int rc = diff_walk(diff, print_json_extent, out);
    /* After a failure the list stays open, so that no parser takes it for whole. */
    fputs(rc ? "\n" : "]}\n", out);
    return rc;
}

static int run_changed(struct job *job)
{
    struct diff diff;
    int rc = diff_start(job, &diff);
    if (rc || job_option(job, "json"))
        return rc ? rc : print_json(&diff);
    bool summary = job_option(job, "summary");
    if (!summary)
        rc = diff_walk(&diff, print_table_extent, job->out);
    if (!rc)
        print_summary(&diff, summary ? diff.whole.bytes : diff.bytes);
    return rc;
}

struct map {
    uint64_t cell_size;
    size_t count;
    uint64_t cells[MAP_CELLS]; /* changed bytes */
};

static void add_to_map(const struct diff *diff, const cbt_extent *extent, void *user)
{
    (void)diff;
    struct map *map = user;
    uint64_t end = extent->offset + extent->length;
    for (uint64_t at = extent->offset; at < end;) {
        uint64_t room = map->cell_size - at % map->cell_size;
        uint64_t length = end - at < room ? end - at : room;
        map->cells[at / map->cell_size] += length;
        at += length;
    }
}

static char shade(uint64_t changed, uint64_t size)
{
    if (!changed || changed == size)
        return changed ? '#' : '.';
    return changed < size / 2 ? ':' : '+';
}

static void draw_map(const struct diff *diff, const struct map *map)
{
    FILE *out = diff->job->out;
    char text[SIZE_TEXT];
    for (size_t i = 0; i < map->count; i++) {
        uint64_t start = i * map->cell_size;
        uint64_t left = diff->whole.volume_size - start;
        if (i % MAP_COLUMNS == 0)
            fprintf(out, "%10s  ", size_format(start, text));
        fputc(shade(map->cells[i], left < map->cell_size ? left : map->cell_size), out);
        if (i % MAP_COLUMNS == MAP_COLUMNS - 1 || i == map->count - 1)
            fputc('\n', out);
    }
    fprintf(out, "Each mark is %s:  . unchanged  : under half  + half or more  # all\n",
            size_format(map->cell_size, text));
    print_summary(diff, diff->bytes);
}

static int print_map_json(const struct diff *diff, const struct map *map)
{
    json_t *report = json_object();
    put_number(report, "size", diff->whole.volume_size);
    put_bool(report, "exact", diff->whole.exact);
    put_number(report, "cell_size", map->cell_size);
    json_t *cells = put(report, "cells", json_array());
    int rc = 0;
    for (size_t i = 0; !rc && i < map->count; i++)
        if (json_array_append_new(cells, json_integer((json_int_t)map->cells[i])))
            rc = fail_memory();
    return report_print(diff->job, rc, report, NULL);
}

static int run_map(struct job *job)
{
    struct diff diff;
    TRY(diff_start(job, &diff));
    uint64_t size = diff.whole.volume_size;
    struct map map = {.cell_size = diff.whole.block_size};
    while (size && (size - 1) / map.cell_size >= MAP_CELLS)
        map.cell_size *= 2;
    map.count = size ? (size_t)((size - 1) / map.cell_size + 1) : 0;
    int rc = diff_walk(&diff, add_to_map, &map);
    if (rc || job_option(job, "json"))
        return rc ? rc : print_map_json(&diff, &map);
    draw_map(&diff, &map);
    return 0;
}

const struct command changed_commands[] = {
    {.name = "changed",
     .operands = "VOL",
     .summary = "List the extents that changed between two checkpoints.",
     .details = "The list never misses a change. If it is not exact, as after power loss, it may "
                "hold more. Offsets and lengths are bytes.",
     .options = OPTIONS(OPTION_FROM, OPTION_TO, OPTION_NO_TEMPLATE,
                        {"summary", NULL, "Print only the number of bytes."}, OPTION_JSON),
     .flags = OPENS_VOLUME | RUNS_LONG,
     .run = run_changed},
    {.name = "map",
     .operands = "VOL",
     .summary = "Draw where the disk changed.",
     .details = "The disk is cut into at most 1024 cells. In JSON, \"cells\" has the changed "
                "bytes of each.",
     .options = OPTIONS(OPTION_FROM, OPTION_TO, OPTION_NO_TEMPLATE, OPTION_JSON),
     .flags = OPENS_VOLUME,
     .run = run_map},
    {0},
};
