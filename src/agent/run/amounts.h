/* Counts, sizes and durations, as people type them. What could mean two things is refused. */
#ifndef CBT_AGENT_AMOUNTS_H
#define CBT_AGENT_AMOUNTS_H

#include "agent/host/text.h"

/* Reads a whole number that fits 63 bits. */
int number_parse(const char *text, uint64_t *number);

/*
 * Reads 4096, 64K, 2.3G or 1.5 GiB. Every unit is a power of 1024. A fraction that gives no whole
 * number of bytes is *rounded up: from M on, to whole sectors.
 */
int size_parse(const char *text, uint64_t *size, bool *rounded);

/* Reads 90 (seconds), 500ms, 1.5h, 1h30m or 7 days, as milliseconds, rounded up. */
int duration_parse(const char *text, uint64_t *ms);

/* Reads the digits of a fraction as billionths, and returns what follows them. */
const char *fraction_read(const char *digits, uint64_t *billionths);

#endif
