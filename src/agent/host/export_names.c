#include "agent/host/export_names.h"

#include <stdio.h>

static int decode(const char *text, const char *end, char part[CBT_NAME_MAX + 1])
{
    size_t used = 0;
    for (; text < end; text++) {
        int byte = (unsigned char)*text;
        if (byte == '%' && end - text > 2 && text_hex_digit(text[1]) >= 0 &&
            text_hex_digit(text[2]) >= 0) {
            byte = text_hex_digit(text[1]) * 16 + text_hex_digit(text[2]);
            text += 2;
        }
        if (!byte || used == CBT_NAME_MAX)
            return fail(CBT_E_INVALID, "a name is at most %d bytes, none of them NUL",
                        CBT_NAME_MAX);
        part[used++] = (char)byte;
    }
    part[used] = 0;
    return 0;
}

static int parse_ids(const char *text, const char *end, struct export_name *name)
{
    const char *dots = memmem(text, (size_t)(end - text), "..", 2);
    name->diff = dots;
    if (!dots)
        return decode(text, end, name->high);
    if (memmem(dots + 1, (size_t)(end - dots - 1), "..", 2))
        return fail(CBT_E_INVALID, "'..' is there twice: write the dots of an id as %%2E");
    int rc = decode(text, dots, name->low);
    return rc ? rc : decode(dots + 2, end, name->high);
}

int export_name_parse(const char *text, struct export_name *name)
{
    *name = (struct export_name){0};
    const char *at = strchrnul(text, '@');
    int rc = decode(text, at, name->volume);
    if (rc || !*at)
        return rc;
    const char *suffix = strchrnul(at + 1, '@');
    name->view = *suffix;
    if (name->view && strcmp(suffix, "@rw"))
        return fail(CBT_E_INVALID, "only '@rw' may follow an id: write an '@' in a name as %%40");
    rc = parse_ids(at + 1, suffix, name);
    if (!rc && !*name->high && (name->view || !name->diff))
        return fail(CBT_E_INVALID, "a checkpoint's id is missing");
    return rc;
}

static char *encode(char *end, const char *part, bool is_id)
{
    for (const char *at = part; *at;) {
        size_t length = text_printable(at);
        /* A dot is left alone unless it could be taken for half of a separator. */
        bool dot = is_id && *at == '.' && (at == part || !at[1] || at[1] == '.' || at[-1] == '.');
        if (!length || dot || *at == '@' || *at == '%') {
            end += snprintf(end, 4, "%%%02X", (unsigned char)*at++);
        } else {
            end = mempcpy(end, at, length);
            at += length;
        }
    }
    *end = 0;
    return end;
}

const char *export_name_format(const char *volume, const char *id, char text[EXPORT_NAME_SIZE])
{
    char *end = encode(text, volume, false);
    if (id) {
        *end = '@';
        encode(end + 1, id, true);
    }
    return text;
}
