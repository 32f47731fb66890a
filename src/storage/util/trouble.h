/* Remembers how the last read, write and flush of a device went, for whoever asks later. */
#ifndef STORAGE_UTIL_TROUBLE_H
#define STORAGE_UTIL_TROUBLE_H

#include "storage/util/util.h"

enum activity { READING, WRITING, FLUSHING, ACTIVITIES };

struct trouble {
    atomic_bool failing[ACTIVITIES]; /* lets a success pass without the lock */
    pthread_mutex_t lock;
    struct saved_error last[ACTIVITIES];
};

#define TROUBLE_INIT ((struct trouble){.lock = PTHREAD_MUTEX_INITIALIZER})

/* Returns `code`. */
int trouble_note(struct trouble *trouble, enum activity activity, int code);
int trouble_check(struct trouble *trouble);

#endif
