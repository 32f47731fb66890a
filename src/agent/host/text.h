/* The ways that names and sizes are written for people. */
#ifndef CBT_AGENT_TEXT_H
#define CBT_AGENT_TEXT_H

#include "base/error.h"
#include "base/os.h"
#include "base/util.h"

#include <errno.h>
#include <libcbt/cbt.h>

enum { SIZE_TEXT = 24 };

bool text_is_utf8(const char *text);

/* The length of the character at `text`, or 0 if it is malformed or could steer a terminal. */
size_t text_printable(const char *text);

/* A copy to free, with each byte that is not printable as \xNN; NULL without memory. */
char *text_escape(const char *text);

/* The columns that escaped text takes on a terminal. */
size_t text_width(const char *text);

/* The value of a hexadecimal digit, or -1. */
int text_hex_digit(char digit);

/* As 2.3 GiB. Every unit is a power of 1024. */
const char *size_format(uint64_t size, char text[SIZE_TEXT]);

#endif
