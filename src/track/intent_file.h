/* The file that holds the intent log: a header, and a ring that grows to its full size with use. */
#ifndef CBT_TRACK_INTENT_FILE_H
#define CBT_TRACK_INTENT_FILE_H

#include "base/util.h"
#include "track/intent_entry.h"

#include <libcbt/types.h>

#define INTENT_FILE "intent"
#define INTENT_RING 131072U /* entries */

struct intent_file {
    int fd;         /* -1 if there is none */
    uint64_t slots; /* that are known to exist */
    uint64_t tag;   /* of the run */
    uint64_t base;  /* a sequence whose slot is the first */
};

/* Makes the file anew, empty. Nothing that it held may be needed any longer. */
int intent_file_create(struct intent_file *file, int directory, const cbt_guid *store);
void intent_file_close(struct intent_file *file);

/* Writes entries whose sequences start at `first`, and syncs. */
int intent_file_write(struct intent_file *file, const struct intent_entry *entries, size_t count,
                      uint64_t first);

/*
 * Lists the entries from `first` on, of the run that `file` describes, up to one that was never
 * written. Any error but CBT_E_NO_MEMORY means that some may be missing.
 */
int intent_file_read(const struct intent_file *file, int directory, const cbt_guid *store,
                     uint64_t first, struct array *entries);

#endif
