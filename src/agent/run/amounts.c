#include "agent/run/amounts.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

enum { BILLION = 1000000000, SECTOR = 512 };

static const char digit_set[] = "0123456789";
static const char size_units[] = "KMGTP";

struct decimal {
    uint64_t whole; /* saturates */
    uint64_t billionths;
};

const char *fraction_read(const char *digits, uint64_t *billionths)
{
    *billionths = 0;
    for (uint64_t place = BILLION / 10; isdigit((unsigned char)*digits); digits++, place /= 10)
        *billionths += place * (uint64_t)(*digits - '0');
    return digits;
}

static uint64_t multiply_add(uint64_t a, uint64_t b, uint64_t c)
{
    uint64_t result;
    return __builtin_mul_overflow(a, b, &result) || __builtin_add_overflow(result, c, &result)
               ? UINT64_MAX
               : result;
}

static bool starts_with_group(const char *text)
{
    return *text == ',' && strspn(text + 1, digit_set) == 3;
}

/* Returns what follows the number, or NULL. Commas can only mark thousands if there are several. */
static const char *read_decimal(const char *text, struct decimal *number)
{
    *number = (struct decimal){0};
    size_t length = strspn(text, digit_set);
    bool grouped = length && length <= 3 && starts_with_group(text + length) &&
                   starts_with_group(text + length + 4);
    for (; isdigit((unsigned char)*text) || (grouped && starts_with_group(text)); text++)
        if (*text != ',')
            number->whole = multiply_add(number->whole, 10, (uint64_t)(*text - '0'));
    if (*text == '.' && isdigit((unsigned char)text[1]))
        return fraction_read(text + 1, &number->billionths);
    return length ? text : NULL;
}

/* 1,5 is one and a half in much of the world, and 1,500 is fifteen hundred in the rest. */
static int refuse_comma(const char *text, const char *comma)
{
    int before = (int)(comma - text);
    return fail(CBT_E_INVALID, "'%s' is ambiguous: write %.*s.%s for a fraction, or else %.*s%s",
                text, before, text, comma + 1, before, text, comma + 1);
}

static bool is_decimal_comma(const char *rest)
{
    return rest && *rest == ',' && isdigit((unsigned char)rest[1]);
}

static const char *skip_spaces(const char *text)
{
    return text + strspn(text, " ");
}

/* Whether the first `length` bytes are one of the words, which each follow a space. */
static bool is_among(const char *text, size_t length, const char *words)
{
    while (*words++) {
        size_t word = strcspn(words, " ");
        if (word == length && !strncasecmp(text, words, length))
            return true;
        words += word;
    }
    return false;
}

int number_parse(const char *text, uint64_t *number)
{
    struct decimal value;
    const char *rest = read_decimal(text, &value);
    *number = value.whole;
    if (!rest || *rest || strchr(text, '.') || value.whole > INT64_MAX)
        return fail(CBT_E_INVALID, "'%s' is not a whole number", text);
    return 0;
}

/* The number times base^power, rounded up, and whether that lost nothing. */
static uint64_t scale(struct decimal number, uint64_t base, size_t power, bool *exact)
{
    while (power--) {
        number.billionths *= base;
        number.whole = multiply_add(number.whole, base, number.billionths / BILLION);
        number.billionths %= BILLION;
    }
    *exact = !number.billionths;
    return multiply_add(number.whole, 1, !*exact);
}

static int refuse_decimal_unit(const char *text, const char *unit, struct decimal number,
                               size_t power)
{
    bool exact;
    return fail(CBT_E_INVALID,
                "'%s' is ambiguous: write '%.*s%ciB' for units of 1024 (%" PRIu64
                " bytes), or %" PRIu64 " for units of 1000",
                text, (int)(unit - text), text, size_units[power - 1],
                scale(number, 1024, power, &exact), scale(number, 1000, power, &exact));
}

int size_parse(const char *text, uint64_t *size, bool *rounded)
{
    struct decimal number;
    const char *rest = read_decimal(text, &number);
    if (is_decimal_comma(rest))
        return refuse_comma(text, rest);
    const char *unit = rest ? skip_spaces(rest) : "?";
    const char *letter = *unit ? strchr(size_units, toupper((unsigned char)*unit)) : NULL;
    size_t power = letter ? (size_t)(letter - size_units) + 1 : 0;
    const char *tail = unit + (power != 0);
    if (power && !strcasecmp(tail, "B"))
        return refuse_decimal_unit(text, unit, number, power);
    if (*tail && !is_among(tail, strlen(tail), power ? " i iB" : " B byte bytes"))
        return fail(CBT_E_INVALID,
                    "'%s' is not a size: give bytes, or a unit of 1024s as in 64K or 1GiB", text);
    bool exact;
    *size = scale(number, 1024, power, &exact);
    *rounded = !exact;
    if (!exact && !power)
        return fail(CBT_E_INVALID, "'%s' is not a whole number of bytes", text);
    if (!exact && power > 1)
        *size = multiply_add(*size / SECTOR + (*size % SECTOR != 0), SECTOR, 0);
    return *size > INT64_MAX ? fail(CBT_E_INVALID, "the size '%s' is too large", text) : 0;
}

/* In milliseconds, or 0. */
static uint64_t duration_unit(const char *unit, size_t length)
{
    static const struct {
        uint64_t ms;
        const char *words;
    } table[] = {{1, " ms msec millisecond milliseconds"},
                 {1000, " s sec secs second seconds"},
                 {60000, " m min mins minute minutes"},
                 {3600000, " h hr hrs hour hours"},
                 {86400000, " d day days"},
                 {604800000, " w wk week weeks"}};
    for (size_t i = 0; i < COUNT_OF(table); i++)
        if (is_among(unit, length, table[i].words))
            return table[i].ms;
    return 0;
}

static int refuse_duration(const char *text, const char *unit, size_t length)
{
    if (length == 1 && *unit == 'M')
        return fail(CBT_E_INVALID,
                    "'%s' is ambiguous: write m for minutes, and months in days, as in 30d", text);
    if (is_among(unit, length, " mo month months y yr year years"))
        return fail(CBT_E_INVALID,
                    "'%s' is ambiguous, as months and years differ in length: write days, such as "
                    "30d or 31d, 365d or 366d",
                    text);
    return fail(CBT_E_INVALID,
                "'%s' is not a duration: give seconds, or units as in 500ms, 5m, 1h30m, 7d or 2w",
                text);
}

int duration_parse(const char *text, uint64_t *ms)
{
    *ms = 0;
    const char *at = text;
    do {
        struct decimal number;
        const char *rest = read_decimal(at, &number);
        if (is_decimal_comma(rest))
            return refuse_comma(text, rest);
        if (!rest || number.whole > INT64_MAX)
            return refuse_duration(text, "", 0);
        const char *unit = skip_spaces(rest);
        size_t length = 0;
        while (isalpha((unsigned char)unit[length]))
            length++;
        uint64_t factor = at == text && !*unit ? 1000 : duration_unit(unit, length);
        if (!factor || (length == 1 && *unit == 'M'))
            return refuse_duration(text, unit, length);
        bool exact;
        *ms = multiply_add(scale(number, factor, 1, &exact), 1, *ms);
        at = skip_spaces(unit + length);
    } while (*at);
    return 0;
}
