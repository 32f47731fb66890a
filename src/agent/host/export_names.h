/*
 * Export names: VOL, VOL@ID and VOL@LOW..HIGH, the last two with an optional "@rw" for the
 * checkpoint's writable view. In each part, %XX stands for a byte.
 */
#ifndef CBT_AGENT_EXPORT_NAMES_H
#define CBT_AGENT_EXPORT_NAMES_H

#include "agent/host/host.h"

enum { EXPORT_NAME_SIZE = 2 * 3 * CBT_NAME_MAX + 2 };

struct export_name {
    bool diff;
    bool view;
    char volume[CBT_NAME_MAX + 1];
    char low[CBT_NAME_MAX + 1];
    char high[CBT_NAME_MAX + 1]; /* empty for the live disk */
};

int export_name_parse(const char *text, struct export_name *name);

/* Spells VOL, or VOL@ID if `id` is not NULL. */
const char *export_name_format(const char *volume, const char *id, char text[EXPORT_NAME_SIZE]);

#endif
