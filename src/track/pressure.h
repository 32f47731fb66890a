/* Whether a volume's writers are spending their time on intent. Zeroed is calm. Not thread-safe. */
#ifndef CBT_TRACK_PRESSURE_H
#define CBT_TRACK_PRESSURE_H

#include <stdbool.h>
#include <stdint.h>

/* Times are in monotonic_ns(). */
struct pressure {
    uint32_t waiting;
    uint64_t since;     /* from when somebody has been waiting more than half of the time */
    uint64_t credit;    /* how long nobody may now wait before that ends */
    uint64_t last;      /* when a wait last began or ended */
    uint64_t confirmed; /* when it was last known to be sustained, or 0 */
};

void pressure_begin_wait(struct pressure *pressure, uint64_t now);
void pressure_end_wait(struct pressure *pressure, uint64_t now);

/* A wide cover hides the waits, so its owner says if the load would still cause them. */
void pressure_confirm(struct pressure *pressure, uint64_t now);

/* Whether it has lasted for a second, up to a moment ago. */
bool pressure_is_sustained(const struct pressure *pressure, uint64_t now);

/* Whether a wait that begins now and takes `wait_ns` still costs a share that shows. */
bool pressure_is_felt(const struct pressure *pressure, uint64_t now, uint64_t wait_ns);

#endif
