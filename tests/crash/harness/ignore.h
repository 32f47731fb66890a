/* Callbacks for lists whose entries do not matter. */
#ifndef TESTS_CRASH_IGNORE_H
#define TESTS_CRASH_IGNORE_H

#include <libcbt/cbt.h>

static inline int ignore_volume(void *user, const cbt_volume_info *info)
{
    return (void)user, (void)info, 0;
}

static inline int ignore_history(void *user, const cbt_history_entry *entry)
{
    return (void)user, (void)entry, 0;
}

static inline int ignore_hold(void *user, const cbt_hold_info *info)
{
    return (void)user, (void)info, 0;
}

static inline int ignore_realm(void *user, const cbt_realm_entry *entry)
{
    return (void)user, (void)entry, 0;
}

static inline int ignore_area(void *user, const cbt_area_info *info)
{
    return (void)user, (void)info, 0;
}

static inline int ignore_attribute(void *user, const char *key, const void *value, size_t length)
{
    return (void)user, (void)key, (void)value, (void)length, 0;
}

#endif
