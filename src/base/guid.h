/* Random identities. */
#ifndef CBT_BASE_GUID_H
#define CBT_BASE_GUID_H

#include <libcbt/types.h>
#include <stdbool.h>

/* Up to 256 bytes. */
int random_fill(void *bytes, size_t length);

int guid_generate(cbt_guid *guid);
bool guid_equal(const cbt_guid *a, const cbt_guid *b);
bool guid_is_none(const cbt_guid *guid);

#endif
