/* The small history that the committed streams in fixtures/ were made from. Never change it. */
#ifndef TESTS_REPLICA_HISTORY_H
#define TESTS_REPLICA_HISTORY_H

#include "wire.h"

#define HISTORY_SIZE 6000U

/* Writes it to an empty volume of that size with 512-byte blocks: "one", then "two". */
void history_write(cbt_volume *volume);

/* What a sender writes to bring "one" and "two" to a new replica, and to repair the second. */
struct wire history_record_session(struct pair *pair);

struct pair *history_pair(void);

#endif
