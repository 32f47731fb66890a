#include "cow/pool.h"

#include "base/error.h"
#include "cow/area.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define STALL_MS_DEFAULT 30000
#define LOW_SPACE_UNLIMITED GIB
#define CHECK_INTERVAL (16 * MIB)
#define RESERVE_MAX (64 * MIB)
#define FILE_CAPACITY BIT(48)
#define PAVE_UNIT (128 * KIB)
#define PAVE_MAX MIB

int pool_format(int directory, const cbt_guid *store)
{
    uint8_t header[POOL_HEADER_SIZE];
    struct stat status;
    area_header(header, store, store);
    int fd = openat(directory, POOL_FILE, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    int error = 0;
    if (fd < 0 || fstat(fd, &status))
        error = errno;
    else if ((uint64_t)status.st_size < FILE_DATA_START)
        error = truncate_file(fd, FILE_DATA_START);
    if (!error)
        error = write_fully(fd, header, sizeof header, 0);
    if (!error)
        error = sync_data(fd);
    if (!error)
        error = sync_all(directory);
    if (fd >= 0)
        close(fd);
    return error ? fail_errno(error, "cannot create the file '" POOL_FILE "'") : 0;
}

int pool_check(int directory, const cbt_guid *store, bool *intact)
{
    uint8_t expected[POOL_HEADER_SIZE];
    uint8_t found[POOL_HEADER_SIZE];
    uint8_t last;
    area_header(expected, store, store);
    int fd = openat(directory, POOL_FILE, O_RDONLY | O_CLOEXEC);
    int error = fd < 0 ? errno : read_fully(fd, found, sizeof found, 0);
    if (!error)
        error = read_fully(fd, &last, 1, FILE_DATA_START - 1);
    if (fd >= 0)
        close(fd);
    *intact = !error && memcmp(found, expected, sizeof found) == 0;
    if (error && error != ENOENT && error != ENODATA && error != EIO)
        return fail_errno(error, "cannot read the file '" POOL_FILE "'");
    return 0;
}

static void apply_settings(struct pool *pool, const cbt_pool_settings *settings)
{
    pthread_mutex_lock(&pool->lock);
    pool->settings = *settings;
    atomic_store(&pool->stall_ms,
                 settings->stall_timeout_ms ? settings->stall_timeout_ms : STALL_MS_DEFAULT);
    pool->low = false;
    pool_note_room(pool);
    pthread_mutex_unlock(&pool->lock);
}

void pool_install(struct pool *pool, unsigned number, struct area *area)
{
    pthread_mutex_lock(&pool->lock);
    pool->areas[number] = area;
    pool->area_end = MAX(pool->area_end, number + 1);
    pool_note_room(pool);
    pthread_mutex_unlock(&pool->lock);
}

static void load_area(struct txn *txn, struct record *record, void *pool)
{
    cbt_guid guid;
    cbt_extent range;
    uint64_t number = get_be64(&record->key);
    get_bytes(&record->value, &guid, sizeof guid);
    range.offset = get_u64(&record->value);
    range.length = get_u64(&record->value);
    struct area *area = area_new(pool, (unsigned)number, range);
    if (!area) {
        txn_check(txn, fail_memory());
        return;
    }
    area->guid = guid;
    get_name(&record->value, area->name);
    if (txn_decoded(txn, record, number && number < AREA_SLOTS && range.length >= AREA_LENGTH_MIN,
                    "area"))
        pool_install(pool, area->number, area);
    else
        area_free(area);
}

static int load(struct pool *pool)
{
    cbt_pool_settings settings = {0};
    struct key key = key_of(STORE_OWNER, RECORD_POOL);
    struct record record;
    struct txn txn;
    txn_begin_read(pool->meta, &txn);
    if (txn_get(&txn, &key, &record)) {
        settings.stall_timeout_ms = get_u32(&record.value);
        settings.file_limit = get_u64(&record.value);
        settings.low_space = get_u64(&record.value);
        txn_decoded(&txn, &record, true, "pool");
    }
    apply_settings(pool, &settings);
    key = key_of(STORE_OWNER, RECORD_AREA);
    txn_scan(&txn, &key, load_area, pool);
    return txn_end(&txn);
}

int pool_open(int directory, const cbt_guid *store, struct meta *meta, struct events *events,
              bool threaded, struct pool **pool)
{
    struct pool *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    *made = (struct pool){.lock = PTHREAD_MUTEX_INITIALIZER,
                          .changing = PTHREAD_MUTEX_INITIALIZER,
                          .area_end = 1,
                          .fd = openat(directory, POOL_FILE, O_RDWR | O_CLOEXEC),
                          .threaded = threaded,
                          .store = *store,
                          .meta = meta,
                          .events = events};
    int rc = made->fd < 0 ? fail_errno(errno, "cannot open the file '" POOL_FILE "'") : 0;
    rwlock_init(&made->writing);
    made->areas[0] = area_new(made, 0, (cbt_extent){0, POOL_HEADER_SIZE + FILE_CAPACITY});
    if (!rc)
        rc = made->areas[0] ? load(made) : fail_memory();
    if (rc)
        pool_close(made);
    else
        *pool = made;
    return rc;
}

void pool_close(struct pool *pool)
{
    if (!pool)
        return;
    for (unsigned i = 0; i < pool->area_end; i++)
        area_free(pool->areas[i]);
    if (pool->fd >= 0)
        close(pool->fd);
    pthread_rwlock_destroy(&pool->writing);
    free(pool);
}

int pool_set_settings(struct pool *pool, const cbt_pool_settings *settings)
{
    uint8_t bytes[20];
    struct encoder out = ENCODER(bytes);
    put_u32(&out, settings->stall_timeout_ms);
    put_u64(&out, settings->file_limit);
    put_u64(&out, settings->low_space);
    struct key key = key_of(STORE_OWNER, RECORD_POOL);
    struct txn txn;
    txn_begin(pool->meta, &txn);
    txn_put(&txn, &key, &out);
    if (!txn_commit(&txn))
        apply_settings(pool, settings);
    return txn_end(&txn);
}

cbt_pool_settings pool_get_settings(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    cbt_pool_settings settings = pool->settings;
    pthread_mutex_unlock(&pool->lock);
    return settings;
}

static bool takes_chunks(const struct area *area)
{
    return area && area->device && !area->failed && !area->leaving;
}

static uint64_t room_under_limit(const struct pool *pool)
{
    uint64_t limit = pool->settings.file_limit ? pool->settings.file_limit : FILE_CAPACITY;
    return limit - MIN(limit, pool->areas[0]->space.used);
}

/* Leaves a reserve: freeing chunks takes a commit, and the metadata must be able to grow for it. */
static void measure_file_room(struct pool *pool)
{
    struct statvfs system;
    struct stat file;
    pool->file_room = FILE_CAPACITY;
    if (fstatvfs(pool->fd, &system) || !system.f_blocks || fstat(pool->fd, &file))
        return;
    uint64_t reserve = MIN(RESERVE_MAX, (uint64_t)system.f_blocks * system.f_frsize / 8);
    uint64_t room = (uint64_t)system.f_bavail * system.f_frsize + (uint64_t)file.st_blocks * 512;
    pool->file_room = room - MIN(room, reserve + FILE_DATA_START + pool->areas[0]->space.used);
}

static cbt_pool_stats measure(struct pool *pool)
{
    cbt_pool_stats stats = {.copied_bytes = pool->written, .syncs = pool->syncs};
    measure_file_room(pool);
    stats.free_bytes = MIN(room_under_limit(pool), pool->file_room) & ~(BIT(SPACE_UNIT_SHIFT) - 1);
    for (unsigned i = 0; i < pool->area_end; i++) {
        const struct area *area = pool->areas[i];
        stats.areas += area && i;
        stats.used_bytes += area ? area->space.used : 0;
        stats.free_bytes += takes_chunks(area) ? area->space.capacity - area->space.used : 0;
    }
    return stats;
}

cbt_pool_stats pool_get_stats(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    cbt_pool_stats stats = measure(pool);
    pthread_mutex_unlock(&pool->lock);
    return stats;
}

static void check_low_space(struct pool *pool)
{
    cbt_pool_stats stats = measure(pool);
    uint64_t mark = pool->settings.low_space;
    if (!mark)
        mark = pool->settings.file_limit ? (stats.used_bytes + stats.free_bytes) / 4
                                         : LOW_SPACE_UNLIMITED;
    bool low = stats.free_bytes < mark;
    if (low && !pool->low) {
        cbt_event event;
        error_format("the difference storage has %" PRIu64 " bytes left", stats.free_bytes);
        event_describe(&event, CBT_EVENT_LOW_SPACE, CBT_E_NO_SPACE, NULL, NULL);
        event.value = stats.free_bytes;
        events_post(pool->events, &event);
    }
    pool->low = low;
    pool->next_check = low ? CHECK_INTERVAL : MIN(CHECK_INTERVAL, stats.free_bytes - mark);
}

void pool_note_room(struct pool *pool)
{
    atomic_fetch_add(&pool->epoch, 1);
    pool->next_check = 0;
    if (pool->low)
        check_low_space(pool);
}

void pool_note_collected(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    pool->file_full = false;
    pool_note_room(pool);
    pthread_mutex_unlock(&pool->lock);
}

uint64_t pool_epoch(struct pool *pool)
{
    return atomic_load(&pool->epoch);
}

static bool file_takes(struct pool *pool, uint64_t size)
{
    if (room_under_limit(pool) < size)
        return false;
    if (pool->file_room < size)
        measure_file_room(pool);
    return pool->file_room >= size;
}

static int take_from(struct pool *pool, unsigned number, unsigned shift, uint64_t *location)
{
    if (!(number ? takes_chunks(pool->areas[number]) : file_takes(pool, BIT(shift))))
        return CBT_E_NO_SPACE;
    TRY(space_take(&pool->areas[number]->space, shift, location));
    pool->file_room -= number ? 0 : BIT(shift);
    *location |= (uint64_t)number << 56;
    return 0;
}

int pool_take(struct pool *pool, unsigned shift, uint64_t *location)
{
    int rc = CBT_E_NO_SPACE;
    pthread_mutex_lock(&pool->lock);
    for (unsigned i = 0; rc == CBT_E_NO_SPACE && i < pool->area_end; i++)
        rc = take_from(pool, (i + pool->file_full) % pool->area_end, shift, location);
    if (rc || pool->next_check < BIT(shift))
        check_low_space(pool);
    else
        pool->next_check -= BIT(shift);
    pthread_mutex_unlock(&pool->lock);
    if (rc == CBT_E_NO_MEMORY)
        return fail_memory();
    return rc ? fail(rc, "the difference storage is full") : 0;
}

void pool_pave(struct pool *pool, uint64_t location)
{
    static uint8_t zeros[PAVE_UNIT];
    const struct space *space = &pool->areas[0]->space;
    /* The lock is kept across the writes, so that nobody takes a slot among them. */
    pthread_mutex_lock(&pool->lock);
    uint64_t virgin = space->high_water;
    uint64_t length = MIN(PAVE_MAX, space->used / 16) / PAVE_UNIT * PAVE_UNIT;
    if (!location_area(location) && location + PAVE_UNIT >= MAX(virgin, pool->paved) &&
        length <= MIN(room_under_limit(pool), pool->file_room)) {
        pool->paved = MAX(virgin, pool->paved);
        pthread_rwlock_rdlock(&pool->writing);
        for (uint64_t end = pool->paved + length; pool->paved < end; pool->paved += PAVE_UNIT)
            write_fully(pool->fd, zeros, PAVE_UNIT, FILE_DATA_START + pool->paved);
        pthread_rwlock_unlock(&pool->writing);
    }
    pthread_mutex_unlock(&pool->lock);
}

int pool_claim(struct pool *pool, unsigned shift, uint64_t location, uint64_t count)
{
    pthread_mutex_lock(&pool->lock);
    struct area *area = pool->areas[location_area(location)];
    int rc = area ? space_claim(&area->space, shift, location & OFFSET_MASK, count)
                  : fail(CBT_E_CORRUPT, "the metadata places a chunk in an unknown area");
    pthread_mutex_unlock(&pool->lock);
    return rc;
}

void pool_give(struct pool *pool, unsigned shift, uint64_t location, uint64_t count)
{
    pthread_mutex_lock(&pool->lock);
    struct area *area = location == POOL_NOWHERE ? NULL : pool->areas[location_area(location)];
    if (area)
        space_give(&area->space, shift, location & OFFSET_MASK, count);
    pthread_mutex_unlock(&pool->lock);
}

static void punch(struct pool *pool, cbt_extent range)
{
    allocate_range(pool->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, range.length,
                   FILE_DATA_START + range.offset);
}

void pool_blank(struct pool *pool, unsigned shift, uint64_t location)
{
    if (!location_area(location))
        punch(pool, (cbt_extent){location, BIT(shift)});
}

/* Added areas are not trimmed: the host set their space aside on purpose. */
bool pool_trim(struct pool *pool)
{
    struct space *space = &pool->areas[0]->space;
    bool more = true;
    /* The lock is kept across each punch, so that nobody takes a slot inside it. */
    for (int punches = 0; more && punches < 256; punches++) {
        cbt_extent range;
        pthread_mutex_lock(&pool->lock);
        if (!space->used && space->high_water && !truncate_file(pool->fd, FILE_DATA_START)) {
            space_clear(space);
            pool->paved = 0;
        }
        more = space_next_stale(space, &range);
        if (more)
            punch(pool, range);
        pthread_mutex_unlock(&pool->lock);
    }
    return more;
}

void pool_trim_unclaimed(struct pool *pool)
{
    struct space *space = &pool->areas[0]->space;
    uint64_t end = FILE_DATA_START + space_extent(space);
    struct stat status;
    if (!fstat(pool->fd, &status) && (uint64_t)status.st_size > end)
        truncate_file(pool->fd, end);
    space_make_stale(space);
}
