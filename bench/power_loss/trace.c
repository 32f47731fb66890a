/* Reading a block trace. */
#include "load.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define SEPARATORS ",;\t \"\r\n"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define LARGEST (CBT_BLOCKS_MAX * BLOCK)

static _Noreturn void refuse(const char *path, size_t line, const char *why)
{
    fprintf(stderr, "%s:%zu: %s; a line is time_us,op,offset,length in UTF-8\n", path, line, why);
    exit(1);
}

static bool parse_number(const char *text, uint64_t *value)
{
    char *end;
    errno = 0;
    *value = strtoull(text, &end, 10);
    return isdigit((unsigned char)*text) && !*end && !errno;
}

static bool is_op(const char *text, const char *word)
{
    return strcasecmp(text, word) == 0 || (!text[1] && tolower((unsigned char)*text) == *word);
}

/* Returns why not, or NULL. Before the first record, a line of words is a heading. */
static const char *add_line(struct load *load, char *line, bool *begun)
{
    const char *fields[5];
    size_t count = 0;
    for (char *field; count < 5 && (field = strsep(&line, SEPARATORS));)
        if (*field)
            fields[count++] = field;
    bool has_op = false;
    for (size_t i = 0; i < count; i++)
        has_op |= is_op(fields[i], "write") || is_op(fields[i], "read");
    if (!count || (!*begun && !isdigit((unsigned char)*fields[0]) && (!has_op || count > 4)))
        return NULL;
    *begun = true;
    struct write write;
    if (count != 4 || !parse_number(fields[0], &write.time_us) ||
        !parse_number(fields[2], &write.range.offset) ||
        !parse_number(fields[3], &write.range.length))
        return "these are not three whole numbers and an op";
    if (!is_op(fields[1], "write"))
        return is_op(fields[1], "read") ? NULL : "the op is neither W nor R";
    if (write.range.offset > LARGEST || write.range.length > LARGEST - write.range.offset)
        return "the write ends past the largest volume";
    load_add(load, write.time_us, write.range.offset, write.range.length);
    uint64_t size = (write.range.offset + write.range.length + GIB - 1) / GIB * GIB;
    load->size = size > load->size ? size : load->size;
    return NULL;
}

void load_trace(const char *path, struct load *load)
{
    FILE *file = fopen(path, "re");
    if (!file) {
        perror(path);
        exit(1);
    }
    *load = (struct load){.name = "trace"};
    char *line = NULL;
    size_t capacity = 0;
    size_t number = 0;
    bool begun = false;
    for (ssize_t length; (length = getline(&line, &capacity, file)) >= 0;) {
        size_t skip = !number++ && strncmp(line, BYTE_ORDER_MARK, 3) == 0 ? 3 : 0;
        const char *why = strlen(line) != (size_t)length ? "this is not text, or is UTF-16"
                                                         : add_line(load, line + skip, &begun);
        if (why)
            refuse(path, number, why);
    }
    if (ferror(file) || !load->count)
        refuse(path, number, ferror(file) ? strerror(errno) : "there is no write");
    free(line);
    fclose(file);
}
