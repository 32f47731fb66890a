#include "agent/run/report.h"

#include "base/utf8.h"

#include <stdlib.h>
#include <time.h>

enum { COLUMNS_MAX = 16 };

static _Thread_local bool out_of_memory;

json_t *put(json_t *object, const char *key, json_t *value)
{
    if (!json_object_set_new(object, key, value))
        return value;
    out_of_memory = true;
    return NULL;
}

json_t *put_row(json_t *array)
{
    json_t *row = json_object();
    if (!json_array_append_new(array, row))
        return row;
    out_of_memory = true;
    return NULL;
}

static json_t *hex_string(const char *text)
{
    size_t length = strlen(text);
    char *hex = malloc(2 * length + 1);
    for (size_t i = 0; hex && i < length; i++)
        snprintf(hex + 2 * i, 3, "%02x", (unsigned char)text[i]);
    json_t *value = hex ? json_stringn(hex, 2 * length) : NULL;
    free(hex);
    return value;
}

void put_text(json_t *object, const char *key, const char *text)
{
    if (!text || text_is_utf8(text)) {
        put(object, key, text ? json_string(text) : json_null());
        return;
    }
    char hex_key[64];
    snprintf(hex_key, sizeof hex_key, "%s_hex", key);
    char *escaped = text_escape(text);
    put(object, key, json_string(escaped));
    put(object, hex_key, hex_string(text));
    free(escaped);
}

void put_number(json_t *object, const char *key, uint64_t number)
{
    put(object, key, json_integer(number > INT64_MAX ? INT64_MAX : (json_int_t)number));
}

void put_number_or_null(json_t *object, const char *key, uint64_t number, bool known)
{
    if (known)
        put_number(object, key, number);
    else
        put(object, key, json_null());
}

void put_bool(json_t *object, const char *key, bool value)
{
    put(object, key, json_boolean(value));
}

void put_guid(json_t *object, const char *key, const cbt_guid *guid)
{
    char text[CBT_GUID_TEXT_SIZE];
    put_text(object, key, cbt_guid_format(guid, text) ? NULL : text);
}

static void put_moment(json_t *object, const char *key, int64_t ns, bool exact)
{
    char text[48];
    struct tm fields;
    time_t seconds = (time_t)(ns / 1000000000);
    size_t used = gmtime_r(&seconds, &fields) ? strftime(text, 32, "%FT%T", &fields) : 0;
    if (exact)
        used += (size_t)snprintf(text + used, 12, ".%09d", (int)(ns % 1000000000));
    memcpy(text + used, "Z", 2);
    put_text(object, key, text);
}

void put_time(json_t *object, const char *key, int64_t ns)
{
    put_moment(object, key, ns, false);
}

void put_exact_time(json_t *object, const char *key, int64_t ns)
{
    put_moment(object, key, ns, true);
}

void put_enumerator(json_t *object, const char *key, const char *const *names, size_t count,
                    uint32_t value)
{
    put_text(object, key, value < count ? names[value] : "unknown");
}

static void write_scalar(FILE *out, const json_t *value, bool is_size)
{
    char size[SIZE_TEXT];
    if (json_is_string(value))
        fputs(json_string_value(value), out);
    else if (json_is_integer(value) && is_size)
        fputs(size_format((uint64_t)json_integer_value(value), size), out);
    else if (json_is_integer(value))
        fprintf(out, "%" JSON_INTEGER_FORMAT, json_integer_value(value));
    else if (json_is_boolean(value))
        fputs(json_is_true(value) ? "yes" : "no", out);
    else
        fputc('-', out);
}

/* The text to free, safe for a terminal. */
static char *cell_text(const json_t *row, const struct column *column)
{
    char *raw = NULL;
    size_t length;
    FILE *out = open_memstream(&raw, &length);
    if (!out)
        return NULL;
    const json_t *value = json_object_get(row, column->key);
    for (size_t i = 0; i < json_array_size(value); i++) {
        const json_t *item = json_array_get(value, i);
        fputs(i ? ", " : "", out);
        write_scalar(out, column->inner ? json_object_get(item, column->inner) : item, false);
    }
    if (!json_array_size(value))
        write_scalar(out, value, column->is_size);
    char *text = fclose(out) ? NULL : text_escape(raw);
    free(raw);
    return text;
}

/* Widens `widths` to fit the row, and prints it if `out` is not NULL. A NULL row is the titles. */
static void lay_out_row(FILE *out, const json_t *row, const struct column *columns, size_t *widths)
{
    for (size_t i = 0; i < COLUMNS_MAX && columns[i].key; i++) {
        char *text = row ? cell_text(row, &columns[i]) : strdup(columns[i].title);
        if (!text) {
            out_of_memory = true;
            return;
        }
        size_t width = text_width(text);
        if (width > widths[i])
            widths[i] = width;
        int padding = (int)(widths[i] - width);
        bool last = !columns[i + 1].key;
        if (out)
            fprintf(out, "%*s%s%*s%s", columns[i].is_size ? padding : 0, "", text,
                    columns[i].is_size || last ? 0 : padding, "", last ? "\n" : "  ");
        free(text);
    }
}

static void print_table(FILE *out, const json_t *rows, const struct column *columns)
{
    size_t widths[COLUMNS_MAX] = {0};
    for (int pass = 0; pass < 2; pass++) {
        lay_out_row(pass ? out : NULL, NULL, columns, widths);
        for (size_t i = 0; i < json_array_size(rows); i++)
            lay_out_row(pass ? out : NULL, json_array_get(rows, i), columns, widths);
    }
}

static void print_fields(FILE *out, const json_t *object, const struct column *columns)
{
    size_t width = 0;
    for (const struct column *column = columns; column->key; column++)
        if (strlen(column->title) > width)
            width = strlen(column->title);
    for (const struct column *column = columns; column->key; column++) {
        char *text = cell_text(object, column);
        out_of_memory |= !text;
        fprintf(out, "%-*s  %s\n", (int)width, column->title, text ? text : "");
        free(text);
    }
}

static void print_sections(FILE *out, const json_t *report, const struct section *sections)
{
    const char *gap = "";
    for (const struct section *section = sections; section->columns; section++) {
        const json_t *part = section->key ? json_object_get(report, section->key) : report;
        bool empty = !json_is_object(part) && !json_array_size(part);
        if (empty && !section->if_empty)
            continue;
        fputs(gap, out);
        gap = "\n";
        if (empty)
            fprintf(out, "%s\n", section->if_empty);
        else if (json_is_object(part))
            print_fields(out, part, section->columns);
        else
            print_table(out, part, section->columns);
    }
}

/* Jansson leaves DEL, C1 controls and direction overrides bare, and terminals obey some. */
static int write_json(const char *text, size_t size, void *out)
{
    const char *end = text + size, *plain = text;
    while (text < end) {
        uint32_t point;
        size_t length = utf8_decode(text, &point);
        if (length && !text_printable(text)) {
            fwrite(plain, 1, (size_t)(text - plain), out);
            fprintf(out, "\\u%04X", (unsigned)point);
            plain = text + length;
        }
        text += length ? length : 1;
    }
    fwrite(plain, 1, (size_t)(end - plain), out);
    return ferror(out) ? -1 : 0;
}

int report_print(struct job *job, int rc, json_t *report, const struct section *sections)
{
    out_of_memory |= !report;
    if (!rc && !out_of_memory && job_option(job, "json")) {
        out_of_memory = json_dump_callback(report, write_json, job->out, 0) && !ferror(job->out);
        fputc('\n', job->out);
    } else if (!rc && !out_of_memory) {
        print_sections(job->out, report, sections);
    }
    json_decref(report);
    if (!rc && out_of_memory)
        rc = fail_memory();
    out_of_memory = false;
    return rc;
}
