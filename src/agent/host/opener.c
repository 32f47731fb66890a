#include "agent/host/opener.h"

#include "agent/host/volumes.h"

#include <poll.h>
#include <stdlib.h>

enum { PATIENCE_MS = 300, STEP_MS = 1 };

/* libcbt-storage opens one volume at a time, so those that need a network go after the others. */
struct lane {
    struct opener *opener;
    enum reach reach, last;
    pthread_t thread;
    bool started;
};

struct opener {
    struct host *host;
    atomic_bool stopping;
    atomic_uint busy;
    struct lane lanes[2];
};

static int open_disk(void *user, const cbt_volume_info *info)
{
    const struct lane *lane = user;
    struct host *host = lane->opener->host;
    struct volume *volume;
    if (lane->opener->stopping || entry_table_room(host_entries(host)) <= 0)
        return 1;
    if (disk_reach(host, info->name) != lane->reach)
        return 0;
    if (volume_acquire(host, info->name, USE_DISK, NO_CLIENT, &volume))
        host_log(host, "%s", cbt_error_message());
    else
        volume_release(volume);
    return 0;
}

static void *run_lane(void *argument)
{
    struct lane *lane = argument;
    struct host *host = lane->opener->host;
    for (; lane->reach <= lane->last; lane->reach++)
        if (cbt_volume_list(host_store(host), open_disk, lane) < 0)
            host_log(host, "%s", cbt_error_message());
    lane->opener->busy--;
    return NULL;
}

int opener_start(struct host *host, struct opener **started)
{
    struct opener *opener = malloc(sizeof *opener);
    if (!opener)
        return fail_memory();
    *opener = (struct opener){
        .host = host,
        .busy = COUNT_OF(opener->lanes),
        .lanes = {{.opener = opener, .reach = REACH_IMAGE, .last = REACH_IMAGE},
                  {.opener = opener, .reach = REACH_STORAGE, .last = REACH_NETWORK}}};
    for (struct lane *lane = opener->lanes; lane < opener->lanes + COUNT_OF(opener->lanes);
         lane++) {
        int rc = thread_start(&lane->thread, "cbt-open", run_lane, lane);
        lane->started = !rc;
        if (rc) {
            opener_stop(opener);
            return rc;
        }
    }
    for (int64_t end = monotonic_ms() + PATIENCE_MS; opener->busy && monotonic_ms() < end;)
        poll(NULL, 0, STEP_MS);
    *started = opener;
    return 0;
}

void opener_stop(struct opener *opener)
{
    if (!opener)
        return;
    opener->stopping = true;
    for (size_t i = 0; i < COUNT_OF(opener->lanes); i++)
        if (opener->lanes[i].started)
            pthread_join(opener->lanes[i].thread, NULL);
    free(opener);
}
