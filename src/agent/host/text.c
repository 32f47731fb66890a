#include "agent/host/text.h"

#include "base/utf8.h"

#include <ctype.h>
#include <inttypes.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <wchar.h>

static const char units[] = "KMGTP";

bool text_is_utf8(const char *text)
{
    uint32_t point;
    size_t length = 1;
    while (*text && (length = utf8_decode(text, &point)))
        text += length;
    return length != 0;
}

size_t text_printable(const char *text)
{
    uint32_t point;
    size_t length = utf8_decode(text, &point);
    bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
    bool reorders = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
    return control || reorders ? 0 : length;
}

char *text_escape(const char *text)
{
    char *copy = malloc(strlen(text) * 4 + 1);
    if (!copy)
        return NULL;
    char *end = copy;
    while (*text) {
        size_t length = text_printable(text);
        if (length)
            end = mempcpy(end, text, length);
        else
            end += snprintf(end, 5, "\\x%02x", (unsigned char)*text);
        text += length ? length : 1;
    }
    *end = 0;
    return copy;
}

static int character_width(uint32_t point)
{
    /* The process's locale is nbdkit's business, so borrow one for this thread alone. */
    locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", (locale_t)0);
    if (!utf8)
        return 1;
    locale_t before = uselocale(utf8);
    int width = wcwidth((wchar_t)point);
    uselocale(before);
    freelocale(utf8);
    return width < 0 ? 1 : width;
}

size_t text_width(const char *text)
{
    size_t width = 0;
    while (*text) {
        uint32_t point;
        size_t length = utf8_decode(text, &point);
        width += length > 1 ? (size_t)character_width(point) : 1;
        text += length ? length : 1;
    }
    return width;
}

int text_hex_digit(char digit)
{
    static const char digits[] = "0123456789abcdef";
    const char *found = digit ? strchr(digits, tolower((unsigned char)digit)) : NULL;
    return found ? (int)(found - digits) : -1;
}

const char *size_format(uint64_t size, char text[SIZE_TEXT])
{
    size_t unit = 0;
    while (unit < strlen(units) && size >> (10 * unit) >= 1024)
        unit++;
    uint64_t one = UINT64_C(1) << (10 * unit);
    if (!unit)
        snprintf(text, SIZE_TEXT, "%" PRIu64 " B", size);
    else
        snprintf(text, SIZE_TEXT, "%.*f %ciB", size % one != 0, (double)size / (double)one,
                 units[unit - 1]);
    return text;
}
