/* Checks on what callers pass in, and the size-prefixed struct convention. */
#ifndef CBT_BASE_ARGS_H
#define CBT_BASE_ARGS_H

#include <libcbt/types.h>
#include <stdbool.h>

#define NAME_SIZE (CBT_NAME_MAX + 1)

/* Copies a caller's struct of any release into ours. NULL gives all defaults. */
int struct_read(void *ours, size_t size, const void *theirs, const char *what);

/* Checks a result struct before any work is done. */
int struct_check(const void *theirs, const char *what);

/* Fills a checked result struct, keeping its struct_size and zeroing fields that we lack. */
void struct_write(void *theirs, const void *ours, size_t size);

int flags_check(uint32_t flags, uint32_t known, const char *what);
int name_check(const char *name, const char *what);
bool name_is_reserved(const char *name);

/* A name_check() that also refuses the reserved prefix. */
int name_check_unreserved(const char *name, const char *what);

/* Copies a checked name and zeroes the rest of the array. */
void name_copy(char to[NAME_SIZE], const char *name);

int range_check(uint64_t length, uint64_t offset, uint64_t size);

/* Calls the callback, if there is one, and turns its refusal into CBT_E_CANCELLED. */
int progress_report(cbt_progress_fn progress, void *user, uint64_t done, uint64_t total);

#endif
