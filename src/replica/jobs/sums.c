#include "replica/jobs/sums.h"

#include "base/error.h"
#include "base/guid.h"

/* Compiled in from its header, so that libcbt links nothing more. */
#ifdef WITH_XXHASH
#define XXH_INLINE_ALL
#include <xxhash.h>
#endif
/* Before 0.8, XXH3's values changed from release to release. */
#if defined(XXH_VERSION_NUMBER) && XXH_VERSION_NUMBER >= 800
#define HAS_XXH3 1
#else
#define HAS_XXH3 0
#endif

bool sums_are_built(void)
{
    return HAS_XXH3;
}

int sum_key_generate(struct sum_key *key)
{
    return random_fill(key->bytes, sizeof key->bytes);
}

void sum_of(const struct sum_key *key, const void *data, size_t length, uint8_t sum[SUM_SIZE])
{
    struct encoder out = {.data = memset(sum, 0, SUM_SIZE), .capacity = SUM_SIZE};
#if HAS_XXH3
    XXH128_hash_t hash = XXH3_128bits_withSecret(data, length, key->bytes, sizeof key->bytes);
    put_u64(&out, hash.low64);
    put_u64(&out, hash.high64);
#else
    (void)key, (void)data, (void)length, (void)out;
#endif
}

size_t sum_ranges_joined(const struct piece_record *ranges, size_t count, uint64_t *length)
{
    size_t joined = 1;
    for (*length = ranges->length; joined < count; *length += ranges[joined++].length) {
        const struct piece_record *next = &ranges[joined];
        if (next->zero || next->offset != ranges->offset + *length ||
            *length + next->length > PIECE_DATA_SIZE)
            break;
    }
    return joined;
}
