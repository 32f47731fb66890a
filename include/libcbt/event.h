/* Events: what the library tells its host. */
#ifndef LIBCBT_EVENT_H
#define LIBCBT_EVENT_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

/* Later releases add types: ignore an unknown one. */
enum {
    CBT_EVENT_WORK = 1,      /* call cbt_store_maintain(); never sent with CBT_STORE_THREADS */
    CBT_EVENT_WRITABLE = 2,  /* retry the writes that got CBT_E_AGAIN, on any volume */
    CBT_EVENT_CREATED = 3,   /* an asynchronous create ended: code, tag, checkpoint */
    CBT_EVENT_DATA_LOST = 4, /* volume's checkpoint lost its data, for the reason in code */
    CBT_EVENT_LOW_SPACE = 5, /* the pool has `value` bytes left */
    CBT_EVENT_DEGRADED = 6,  /* a flag of cbt_store_stats was raised; it is in `value` */
    CBT_EVENT_ERROR = 7,     /* the library's threads failed, and will retry; or see cbt_ticket */
    CBT_EVENT_DROPPED = 8    /* `value` events did not fit the queue; never the first three types */
};

typedef struct cbt_event {
    uint32_t struct_size;
    uint32_t type;
    int32_t code;
    uint32_t reserved;
    uint64_t tag;
    uint64_t value;
    char volume[CBT_NAME_MAX + 1]; /* empty for a realm or the store */
    char checkpoint[CBT_NAME_MAX + 1];
    char message[512];
} cbt_event;

/*
 * A descriptor that polls readable while events are queued. The store owns it: do not read or close
 * it. Never waits.
 */
CBT_API int cbt_event_get_fd(cbt_store *store, int *fd);

/*
 * Takes the next event; each goes to one caller. Errors: CBT_E_AGAIN if there is none. Never waits.
 */
CBT_API int cbt_event_next(cbt_store *store, cbt_event *event);

CBT_END_DECLS

#endif
