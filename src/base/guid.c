#include "base/guid.h"

#include "base/error.h"
#include "base/util.h"

#include <errno.h>
#include <sys/random.h>

int random_fill(void *bytes, size_t length)
{
    while (getrandom(bytes, length, 0) != (ssize_t)length)
        if (errno != EINTR)
            return fail_errno(errno, "cannot get random bytes");
    return 0;
}

int guid_generate(cbt_guid *guid)
{
    TRY(random_fill(guid->bytes, sizeof guid->bytes));
    guid->bytes[6] = (uint8_t)((guid->bytes[6] & 0x0f) | 0x40);
    guid->bytes[8] = (uint8_t)((guid->bytes[8] & 0x3f) | 0x80);
    return 0;
}

bool guid_equal(const cbt_guid *a, const cbt_guid *b)
{
    return memcmp(a->bytes, b->bytes, sizeof a->bytes) == 0;
}

bool guid_is_none(const cbt_guid *guid)
{
    return is_zero(guid->bytes, sizeof guid->bytes);
}
