/* The calls of <libcbt/types.h>. */
#include "base/error.h"

#include <libcbt/types.h>
#include <stdbool.h>
#include <string.h>

#define TEXT_OF(x) #x
#define VERSION_TEXT(major, minor, patch) TEXT_OF(major) "." TEXT_OF(minor) "." TEXT_OF(patch)

const char *cbt_version(void)
{
    return VERSION_TEXT(CBT_VERSION_MAJOR, CBT_VERSION_MINOR, CBT_VERSION_PATCH);
}

static const char digits[] = "0123456789abcdef";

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
