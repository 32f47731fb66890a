/* Which units to cover beside those that a write needs. Only writes are evidence, never guesses. */
#ifndef CBT_TRACK_GUESS_H
#define CBT_TRACK_GUESS_H

#include "track/cover.h"

/* As far ahead as the stream that ends at these units is long, or nothing if there is none. */
struct run guess_stream(const struct cover *cover, struct run units, uint64_t budget);

/* The widest aligned window around a unit in which writes repeat. */
struct run guess_window(const struct cover *cover, uint64_t unit, uint64_t budget);

/* Under pressure: a window that grows with the cover, so a whole disk takes a few dozen misses. */
struct run guess_widely(const struct cover *cover, uint64_t unit);

#endif
