/* Looking through all of a volume's copies, while writes and upkeep go on. */
#ifndef CBT_COW_SURVEY_H
#define CBT_COW_SURVEY_H

#include "cow/cow.h"

int cow_usage(struct cow *cow, uint64_t commit_id, cbt_usage *usage);

/* Reads every needed chunk in an attached area. `step` gets its bytes and its result. */
int cow_verify(struct cow *cow, int (*step)(void *user, uint64_t bytes, int rc), void *user);

#endif
