/* A list of writes, generated or read from a trace. Any failure ends the program. */
#ifndef BENCH_LOAD_H
#define BENCH_LOAD_H

#include "../core/bench.h"

#include <stdlib.h>

struct write {
    uint64_t time_us;
    cbt_extent range;
};

struct load {
    const char *name;
    uint64_t size; /* of the volume */
    struct write *writes;
    size_t count;
};

static inline void load_add(struct load *load, uint64_t time_us, uint64_t offset, uint64_t length)
{
    if (!load->writes || !(load->count & (load->count + 1))) {
        load->writes = realloc(load->writes, 2 * (load->count + 1) * sizeof *load->writes);
        REQUIRE(load->writes != NULL);
    }
    load->writes[load->count++] = (struct write){time_us, {offset, length}};
}

/* False past the last pattern. */
bool load_pattern(size_t index, struct load *load);

/* Lines of time_us,op,offset,length. The volume is the next whole GiB above the last byte. */
void load_trace(const char *path, struct load *load);

#endif
