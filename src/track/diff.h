/* Walks the union of layers, live maps and light sets that lie between two commit ids. */
#ifndef CBT_TRACK_DIFF_H
#define CBT_TRACK_DIFF_H

#include "track/tracker.h"

#define DIFF_NOW UINT64_MAX

struct diff;

/*
 * Takes a snapshot of the changes above `low`, up to `high`. Layers are joined once the checkpoint
 * between them is gone, so the caller must afterwards confirm that both ends still exist.
 */
int diff_open(struct tracker *tracker, uint64_t low, uint64_t high, bool light, struct diff **diff);
void diff_close(struct diff *diff);

bool diff_is_exact(const struct diff *diff);

/*
 * Lists the next runs inside `window`, and advances its start. Runs ascend and may touch; none
 * means that the window is done. Windows must not go backwards.
 */
int diff_next(struct diff *diff, struct run *window, struct run *runs, size_t capacity,
              size_t *count);

#endif
