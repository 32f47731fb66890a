#include "track/guess.h"

#define GUESS_MAX 1024U
#define GUESS_SHARE 8U /* of the budget, so that several streams fit */
#define VOLUME_SHARE 32U

/* Once the budget is spent a guess displaces what was written, so it must be a likely one. */
#define WINDOW_WHEN_SPENT 64U

static struct run window_around(const struct cover *cover, uint64_t unit, uint64_t width)
{
    uint64_t start = unit / width * width;
    return (struct run){start, MIN(start + width, cover->units)};
}

static uint64_t widest(const struct cover *cover, uint64_t budget)
{
    return MIN(MIN(budget / GUESS_SHARE, cover->units / VOLUME_SHARE), GUESS_MAX);
}

struct run guess_stream(const struct cover *cover, struct run units, uint64_t budget)
{
    uint64_t miss = cover_next_missing(cover, units).start;
    uint64_t ahead = 0;
    for (uint64_t length = 2;
         length <= MIN(widest(cover, budget), miss) &&
         cover_count_written(cover, (struct run){miss - length, miss}) == length;
         length *= 2)
        ahead = length;
    return (struct run){units.end, MIN(units.end + ahead, cover->units)};
}

/* Each time the window is four times as wide, it takes three times the evidence. */
struct run guess_window(const struct cover *cover, uint64_t unit, uint64_t budget)
{
    struct run best = {unit, unit};
    for (uint64_t width = 16, needed = 1; width <= widest(cover, budget); width *= 4, needed *= 3) {
        struct run window = window_around(cover, unit, width);
        if (width > WINDOW_WHEN_SPENT && cover->size + width > budget)
            break;
        if (cover_count_written(cover, window) >= needed)
            best = window;
    }
    return best;
}

struct run guess_widely(const struct cover *cover, uint64_t unit)
{
    return window_around(cover, unit, BIT(log2_of(cover->size / 8 | 1)));
}
