#include "base/utf8.h"

#include <stdbool.h>

size_t utf8_decode(const char *text, uint32_t *point)
{
    const unsigned char *bytes = (const unsigned char *)text;
    size_t length = 0;
    while (length < 5 && (bytes[0] & 0x80U >> length))
        length++;
    *point = bytes[0] & 0x7fU >> length;
    if (length < 2 || length > 4)
        return length == 0;
    for (size_t i = 1; i < length; i++) {
        if (bytes[i] >> 6 != 2)
            return 0;
        *point = *point << 6 | (bytes[i] & 0x3fU);
    }
    size_t shortest = 1U + (*point >= 0x80) + (*point >= 0x800) + (*point >= 0x10000);
    bool surrogate = *point >> 11 == 0xd800 >> 11;
    return length == shortest && *point <= 0x10ffff && !surrogate ? length : 0;
}
