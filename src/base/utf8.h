/* Decoding text. It reports no errors, so that their messages can use it. */
#ifndef CBT_BASE_UTF8_H
#define CBT_BASE_UTF8_H

#include <stddef.h>
#include <stdint.h>

/* The length of the UTF-8 character at `text`, or 0 if it is malformed. */
size_t utf8_decode(const char *text, uint32_t *point);

#endif
