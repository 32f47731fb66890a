/* Whether an open volume can be read and written, found out without writing to it. */
#ifndef CBT_AGENT_HEALTH_H
#define CBT_AGENT_HEALTH_H

#include "agent/host/disk.h"

struct health;

struct health *health_new(void);
void health_free(struct health *health);

/* These take the outcome of a client's request to the live disk, and return it. */
int health_note_read(struct health *health, uint64_t length, uint64_t offset, int rc);
int health_note_write(struct health *health, int rc);

/* What is wrong, as a code and the thread's message. A disk that stalls gives CBT_E_TIMEOUT. */
int health_check(struct health *health, const struct disk *disk);

/* Before the disk closes: waits for a check that stalled, and forgets all failures. */
void health_reset(struct health *health);

#endif
