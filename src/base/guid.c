#include "base/guid.h"

#include "base/error.h"
#include "base/util.h"

#include <errno.h>
#include <sys/random.h>

static const char digits[] = "0123456789abcdef";

int guid_generate(cbt_guid *guid)
{
    while (getrandom(guid->bytes, sizeof guid->bytes, 0) != (ssize_t)sizeof guid->bytes)
        if (errno != EINTR)
            return fail_errno(errno, "cannot get random bytes");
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

static bool dash_before(size_t byte)
{
    return byte == 4 || byte == 6 || byte == 8 || byte == 10;
}

int cbt_guid_format(const cbt_guid *guid, char text[CBT_GUID_TEXT_SIZE])
{
    if (!guid || !text)
        return fail_null();
    for (size_t i = 0; i < sizeof guid->bytes; i++) {
        if (dash_before(i))
            *text++ = '-';
        *text++ = digits[guid->bytes[i] >> 4];
        *text++ = digits[guid->bytes[i] & 15];
    }
    *text = 0;
    return 0;
}

static int digit_value(char c)
{
    const char *found = c ? strchr(digits, c >= 'A' && c <= 'F' ? c - 'A' + 'a' : c) : NULL;
    return found ? (int)(found - digits) : -1;
}

int cbt_guid_parse(const char *text, cbt_guid *guid)
{
    if (!text || !guid)
        return fail_null();
    cbt_guid parsed;
    bool valid = strlen(text) == CBT_GUID_TEXT_SIZE - 1;
    const char *at = text;
    for (size_t i = 0; valid && i < sizeof parsed.bytes; i++, at += 2) {
        if (dash_before(i))
            valid = *at++ == '-';
        int high = digit_value(at[0]);
        int low = digit_value(at[1]);
        valid = valid && high >= 0 && low >= 0;
        parsed.bytes[i] = (uint8_t)(high * 16 + low);
    }
    if (!valid)
        return fail(CBT_E_INVALID, "'%.64s' is not a GUID of 8-4-4-4-12 hexadecimal digits", text);
    *guid = parsed;
    return 0;
}
