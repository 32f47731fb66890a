#include "agent/run/times.h"

#include "agent/run/amounts.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { BILLION = 1000000000, OFFSET_MAX = 14 * 3600, NO_YEAR = -1 };

/* Each step takes the text that is left, and returns what follows; NULL is passed on. */
struct moment {
    struct tm fields;
    uint64_t billionths;
    int weekday; /* or -1 */
    const char *zone;
    size_t zone_length;
};

static const char *skip_gap(const char *text)
{
    return text ? text + strspn(text, " ,") : NULL;
}

static const char *read_weekday(const char *text, struct moment *moment)
{
    struct tm day = {0};
    const char *rest = strptime(text, "%a", &day);
    moment->weekday = rest ? day.tm_wday : -1;
    return rest ? skip_gap(rest) : text;
}

static const char *read_date(const char *text, struct moment *moment)
{
    static const char *const forms[] = {"%Y-%m-%d",  "%Y/%m/%d", "%Y%m%dT", "%b %d %Y",
                                        "%b %d, %Y", "%d %b %Y", "%b %d",   "%d %b"};
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        moment->fields = (struct tm){.tm_year = NO_YEAR};
        const char *rest = strptime(text, forms[i], &moment->fields);
        if (rest && rest[-1] == 'T')
            return rest;
        if (rest && *rest && strchr(" ,Tt", *rest))
            return skip_gap(rest + 1);
    }
    return NULL;
}

static const char *read_clock(const char *text, struct moment *moment)
{
    static const char *const forms[] = {"%H:%M:%S", "%H:%M", "%H%M%S"};
    for (size_t i = 0; text && i < COUNT_OF(forms); i++) {
        struct tm clock = {0};
        const char *rest = strptime(text, forms[i], &clock);
        if (!rest || (i == 2 && rest - text != 6))
            continue;
        moment->fields.tm_hour = clock.tm_hour;
        moment->fields.tm_min = clock.tm_min;
        moment->fields.tm_sec = clock.tm_sec;
        bool fraction = i != 1 && (*rest == '.' || *rest == ',') && isdigit((unsigned char)rest[1]);
        return skip_gap(fraction ? fraction_read(rest + 1, &moment->billionths) : rest);
    }
    return NULL;
}

static const char *read_half_of_day(const char *text, struct moment *moment)
{
    bool after_noon = text && !strncasecmp(text, "PM", 2);
    if (!text || (!after_noon && strncasecmp(text, "AM", 2)) || isalpha((unsigned char)text[2]))
        return text;
    int *hour = &moment->fields.tm_hour;
    if (*hour < 1 || *hour > 12)
        return NULL;
    *hour = *hour % 12 + 12 * after_noon;
    return skip_gap(text + 2);
}

static const char *read_zone(const char *text, struct moment *moment)
{
    if (!text || moment->zone || !*text || isdigit((unsigned char)*text))
        return text;
    moment->zone = text;
    moment->zone_length = strcspn(text, " ");
    return skip_gap(text + moment->zone_length);
}

static const char *read_year(const char *text, struct moment *moment)
{
    struct tm year = {0};
    if (!text || moment->fields.tm_year != NO_YEAR)
        return text;
    text = strptime(text, "%Y", &year);
    moment->fields.tm_year = year.tm_year;
    return skip_gap(text);
}

/* The offset that the process's zone has at this wall time, under this name or, for NULL, any. */
static bool local_offset(struct tm fields, const char *name, long *offset)
{
    for (int summer = 0; summer <= 1; summer++) {
        struct tm local = fields;
        local.tm_isdst = name ? summer : -1;
        if (mktime(&local) != -1 && local.tm_hour == fields.tm_hour &&
            local.tm_min == fields.tm_min && (!name || !strcasecmp(local.tm_zone, name))) {
            *offset = local.tm_gmtoff;
            return true;
        }
    }
    return false;
}

static int named_offset(const char *text, const char *name, const char **offset)
{
    /* Some names serve two parts of the world. */
    static const char *const zones[][3] = {{"Z", "+00"},
                                           {"UTC", "+00"},
                                           {"UT", "+00"},
                                           {"GMT", "+00"},
                                           {"WET", "+00"},
                                           {"WEST", "+01"},
                                           {"CET", "+01"},
                                           {"CEST", "+02"},
                                           {"EET", "+02"},
                                           {"EEST", "+03"},
                                           {"MSK", "+03"},
                                           {"SAST", "+02"},
                                           {"HKT", "+08"},
                                           {"JST", "+09"},
                                           {"KST", "+09"},
                                           {"AWST", "+08"},
                                           {"AEST", "+10"},
                                           {"AEDT", "+11"},
                                           {"NZST", "+12"},
                                           {"NZDT", "+13"},
                                           {"EST", "-05"},
                                           {"EDT", "-04"},
                                           {"MST", "-07"},
                                           {"MDT", "-06"},
                                           {"PDT", "-07"},
                                           {"BST", "+01"},
                                           {"PST", "-08:00", "+08:00"},
                                           {"CST", "-06:00", "+08:00"},
                                           {"CDT", "-05:00", "-04:00"},
                                           {"IST", "+05:30", "+01:00 or +02:00"}};
    for (size_t i = 0; i < COUNT_OF(zones); i++) {
        if (strcasecmp(name, zones[i][0]))
            continue;
        *offset = zones[i][1];
        if (zones[i][2])
            return fail(CBT_E_INVALID, "'%s' is ambiguous: for %s write %s or %s", text, name,
                        zones[i][1], zones[i][2]);
        return 0;
    }
    return fail(CBT_E_INVALID, "'%s' has the unknown zone %s: write its offset, as in +01:00", text,
                name);
}

static int refuse_zoneless(const char *text, const struct moment *moment)
{
    char wall[32];
    long offset = 0;
    strftime(wall, sizeof wall, "%Y-%m-%dT%H:%M:%S", &moment->fields);
    local_offset(moment->fields, NULL, &offset);
    return fail(CBT_E_INVALID,
                "'%s' is not a time with its zone: write %sZ for UTC, or %s%c%02ld:%02ld for the "
                "time here",
                text, wall, wall, offset < 0 ? '-' : '+', labs(offset) / 3600,
                labs(offset) / 60 % 60);
}

static int find_offset(const char *text, const struct moment *moment, long *offset)
{
    char name[16];
    struct tm zone = {0};
    if (!moment->zone)
        return refuse_zoneless(text, moment);
    snprintf(name, sizeof name, "%.*s", (int)moment->zone_length, moment->zone);
    const char *digits = name;
    if (isalpha((unsigned char)*name)) {
        if (local_offset(moment->fields, name, offset))
            return 0;
        int rc = named_offset(text, name, &digits);
        if (rc)
            return rc;
    }
    const char *rest = strptime(digits, "%z", &zone);
    *offset = zone.tm_gmtoff;
    if (!rest || *rest || labs(*offset) > OFFSET_MAX)
        return fail(CBT_E_INVALID,
                    "'%s' is not a time with its zone: offsets run from -14:00 to +14:00", text);
    return 0;
}

static int refuse_time(const char *text)
{
    return fail(CBT_E_INVALID,
                "'%s' is not a time with its zone, such as 2026-01-31T23:59:00Z, "
                "2026-01-31T23:59:00+01:00 or what 'date -Is' prints",
                text);
}

static int read_calendar(const char *text, int64_t *seconds, uint64_t *billionths)
{
    struct moment moment = {0};
    const char *rest = read_clock(read_date(read_weekday(text, &moment), &moment), &moment);
    rest = read_zone(read_half_of_day(rest, &moment), &moment);
    rest = read_zone(read_year(rest, &moment), &moment);
    struct tm day = moment.fields;
    day.tm_sec = 0; /* a leap second may carry into the next day */
    *seconds = timegm(&day) + moment.fields.tm_sec;
    *billionths = moment.billionths;
    if (!rest || *rest || day.tm_mday != moment.fields.tm_mday)
        return refuse_time(text);
    if (moment.weekday >= 0 && moment.weekday != day.tm_wday) {
        char weekday[16];
        strftime(weekday, sizeof weekday, "%A", &day);
        return fail(CBT_E_INVALID, "'%s' names two days: that date is a %s", text, weekday);
    }
    long offset = 0;
    int rc = find_offset(text, &moment, &offset);
    *seconds -= offset;
    return rc;
}

/* Without its '@', only a number that cannot be a date: ten digits that start with a 1. */
static bool read_epoch(const char *text, int64_t *seconds, uint64_t *billionths)
{
    const char *digits = text + (*text == '@');
    size_t length = strspn(digits, "0123456789");
    const char *rest = digits + length;
    if (*rest == '.')
        rest = fraction_read(rest + 1, billionths);
    *seconds = strtoll(digits, NULL, 10);
    return !*rest && (*text == '@' ? length > 0 : length == 10 && *text == '1');
}

int time_parse(const char *text, int64_t *ns)
{
    int64_t seconds = 0;
    uint64_t billionths = 0;
    int rc = 0;
    if (!strcasecmp(text, "now")) {
        struct timespec now;
        clock_gettime(CLOCK_REALTIME, &now);
        seconds = now.tv_sec;
        billionths = (uint64_t)now.tv_nsec;
    } else if (!read_epoch(text, &seconds, &billionths)) {
        rc = read_calendar(text, &seconds, &billionths);
    }
    if (!rc && (seconds < 0 || seconds >= INT64_MAX / BILLION))
        rc = refuse_time(text);
    *ns = rc ? 0 : seconds * BILLION + (int64_t)billionths;
    return rc;
}
