#include "agent/host/events.h"

#include "agent/host/entries.h"

static void log_event(struct host *host, const cbt_event *event)
{
    char size[SIZE_TEXT];
    switch (event->type) {
    case CBT_EVENT_DATA_LOST:
        host_log(host, "checkpoint '%s' of volume '%s' lost its data: %s", event->checkpoint,
                 event->volume, event->message);
        entries_sweep_views(host);
        break;
    case CBT_EVENT_LOW_SPACE:
        host_log(host,
                 "the pool has %s left: make room with 'cbtctl drop-data' or 'cbtctl add-area'",
                 size_format(event->value, size));
        break;
    case CBT_EVENT_DEGRADED:
    case CBT_EVENT_ERROR:
        host_log(host, "%s", event->message);
        break;
    case CBT_EVENT_DROPPED:
        host_log(host, "some events were not logged: see 'cbtctl status' and 'cbtctl history'");
        break;
    default:
        break;
    }
}

void host_log_events(struct host *host)
{
    cbt_event event = {.struct_size = sizeof event};
    while (!cbt_event_next(host_store(host), &event))
        log_event(host, &event);
}
