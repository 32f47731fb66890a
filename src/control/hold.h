/* Holds and bookmarks. */
#ifndef CBT_CONTROL_HOLD_H
#define CBT_CONTROL_HOLD_H

#include <libcbt/types.h>

/* cbt_hold_create() and cbt_bookmark_create(), with reserved names allowed. */
int hold_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                uint32_t flags);
int bookmark_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                    uint32_t flags);

#endif
