#include "track/pressure.h"

#include "base/os.h"
#include "base/util.h"

#define SUSTAINED NS_PER_S
#define CREDIT_MAX (40 * NS_PER_MS) /* a longer pause ends a burst */
#define WAIT_MAX                                                                                   \
    (60 * NS_PER_MS)             /* the rest of a longer one is a stalled disk, and not the load   \
                                  */
#define AFTERMATH (3 * NS_PER_S) /* so that a hiccup in the load does not cost another second */
#define FELT_SHARE 256U

/* Time spent waiting earns credit, and other time uses it up. */
static void advance(struct pressure *pressure, uint64_t now)
{
    uint64_t passed = now - pressure->last;
    pressure->last = now;
    if (pressure->waiting) {
        pressure->credit = MIN(pressure->credit + passed, CREDIT_MAX);
        pressure->since += passed - MIN(passed, WAIT_MAX);
    } else if (passed < pressure->credit) {
        pressure->credit -= passed;
    } else {
        pressure->credit = 0;
        pressure->since = now;
    }
}

void pressure_begin_wait(struct pressure *pressure, uint64_t now)
{
    advance(pressure, now);
    pressure->waiting++;
}

void pressure_end_wait(struct pressure *pressure, uint64_t now)
{
    advance(pressure, now);
    pressure->waiting--;
    if (now - pressure->since >= SUSTAINED)
        pressure_confirm(pressure, now);
}

void pressure_confirm(struct pressure *pressure, uint64_t now)
{
    pressure->confirmed = now;
}

bool pressure_is_sustained(const struct pressure *pressure, uint64_t now)
{
    return pressure->confirmed && now - pressure->confirmed < AFTERMATH;
}

bool pressure_is_felt(const struct pressure *pressure, uint64_t now, uint64_t wait_ns)
{
    return pressure->waiting || now - pressure->last < FELT_SHARE * wait_ns;
}
