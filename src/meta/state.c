#include "meta/state.h"

#include "base/error.h"
#include "base/os.h"
#include "base/util.h"
#include "meta/meta.h"

#include <libcbt/store.h>

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAGIC "cbtstate"
#define FLAG_SEALED 0x1U
#define FLAG_INTENT_LOST 0x2U
#define READ_SIZE (256 * KIB)

struct state {
    pthread_mutex_t lock;
    int fd;
    int directory;
    struct events *events;
    struct state_record record; /* what is known to be durable */
    bool unsure;                /* a write failed, so the file may hold something else */
    bool found_sealed;
    atomic_uint intent_losses;
};

int state_decode(const uint8_t bytes[STATE_SIZE], struct state_record *record)
{
    struct decoder in = DECODER(bytes, STATE_SIZE);
    if (memcmp(get_span(&in, 8), MAGIC, 8) != 0 || !checksum_matches(bytes, STATE_SIZE))
        return fail(CBT_E_CORRUPT, "the file '" STATE_FILE "' is damaged");
    uint32_t format = get_u32(&in);
    if (!format || format > STORE_FORMAT)
        return fail(CBT_E_VERSION,
                    "it has store format %u, and libcbt %s reads up to %u; use a newer release",
                    format, cbt_version(), STORE_FORMAT);
    uint32_t flags = get_u32(&in);
    record->sealed = flags & FLAG_SEALED;
    record->intent_lost = flags & FLAG_INTENT_LOST;
    get_bytes(&in, &record->store, sizeof record->store);
    record->data_lost_through = get_u64(&in);
    record->meta_length = get_u64(&in);
    record->meta_checksum = get_u32(&in);
    return 0;
}

static int write_record(int fd, const struct state_record *record)
{
    uint8_t bytes[STATE_SIZE] = {0};
    struct encoder out = ENCODER(bytes);
    put_bytes(&out, MAGIC, 8);
    put_u32(&out, STORE_FORMAT);
    put_u32(&out,
            (record->sealed ? FLAG_SEALED : 0) | (record->intent_lost ? FLAG_INTENT_LOST : 0));
    put_bytes(&out, &record->store, sizeof record->store);
    put_u64(&out, record->data_lost_through);
    put_u64(&out, record->meta_length);
    put_u32(&out, record->meta_checksum);
    out.length = STATE_SIZE - 4;
    put_checksum(&out);
    int error = write_fully(fd, bytes, sizeof bytes, 0);
    if (!error)
        error = sync_data(fd);
    return error ? fail_errno(error, "cannot write the file '" STATE_FILE "'") : 0;
}

static int checksum_file(int fd, uint64_t length, bool rewrite, uint32_t *crc)
{
    uint8_t *buffer = malloc(READ_SIZE);
    int error = buffer ? 0 : ENOMEM;
    *crc = 0;
    for (uint64_t at = 0; !error && at < length; at += READ_SIZE) {
        size_t piece = MIN(length - at, READ_SIZE);
        error = read_fully(fd, buffer, piece, at);
        *crc = error ? 0 : checksum(*crc, buffer, piece);
        if (!error && rewrite)
            error = write_fully(fd, buffer, piece, at);
    }
    free(buffer);
    return !error && rewrite ? sync_data(fd) : error;
}

/* Fills in the database's length and, for a sealed record, its checksum. */
static int measure_database(int directory, bool rewrite, struct state_record *record)
{
    int fd = openat(directory, META_FILE, (rewrite ? O_RDWR : O_RDONLY) | O_CLOEXEC);
    if (fd < 0 && errno == ENOENT)
        return fail(CBT_E_CORRUPT, "the file '" META_FILE "' is missing");
    struct stat status;
    int error = 0;
    if (fd < 0 || fstat(fd, &status)) {
        error = errno;
    } else {
        record->meta_length = (uint64_t)status.st_size;
        if (record->sealed)
            error = checksum_file(fd, record->meta_length, rewrite, &record->meta_checksum);
    }
    if (fd >= 0)
        close(fd);
    return error ? fail_errno(error, "cannot read the file '" META_FILE "'") : 0;
}

int state_create(int directory, const cbt_guid *store)
{
    struct state_record record = {.store = *store, .sealed = true};
    TRY(measure_database(directory, false, &record));
    int fd = openat(directory, STATE_FILE, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return fail_errno(errno, "cannot create the file '" STATE_FILE "'");
    int rc = write_record(fd, &record);
    close(fd);
    return rc;
}

static int load(struct state *state)
{
    uint8_t bytes[STATE_SIZE];
    state->fd = openat(state->directory, STATE_FILE, O_RDWR | O_CLOEXEC);
    int error = state->fd < 0 ? errno : read_fully(state->fd, bytes, sizeof bytes, 0);
    if (error == ENOENT || error == ENODATA)
        return fail(CBT_E_CORRUPT, "the file '" STATE_FILE "' is %s",
                    error == ENOENT ? "missing" : "too short");
    if (error)
        return fail_errno(error, "cannot read the file '" STATE_FILE "'");
    TRY(state_decode(bytes, &state->record));

    state->found_sealed = state->record.sealed;
    const struct state_record *saved = &state->record;
    struct state_record now = *saved;
    TRY(measure_database(state->directory, false, &now));
    if (now.meta_length < saved->meta_length)
        return fail(CBT_E_CORRUPT, "the file '" META_FILE "' is shorter than it was");
    if (saved->sealed &&
        (now.meta_length != saved->meta_length || now.meta_checksum != saved->meta_checksum))
        return fail(CBT_E_CORRUPT, "the file '" META_FILE "' is not as the store was closed");
    return 0;
}

int state_open(int directory, struct events *events, struct state **state)
{
    struct state *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    /* The record may be of format 1, or one that a killed process had not yet synced. */
    *made = (struct state){.lock = PTHREAD_MUTEX_INITIALIZER,
                           .directory = directory,
                           .events = events,
                           .unsure = true};
    int rc = load(made);
    if (rc)
        state_close(made);
    else
        *state = made;
    return rc;
}

void state_close(struct state *state)
{
    if (state && state->fd >= 0)
        close(state->fd);
    free(state);
}

/* Locks, and returns the record for the caller to edit and pass to finish_update(). */
static struct state_record begin_update(struct state *state)
{
    pthread_mutex_lock(&state->lock);
    return state->record;
}

static int finish_update(struct state *state, const struct state_record *record)
{
    const struct state_record *old = &state->record;
    int rc = 0;
    if (state->unsure || record->sealed != old->sealed || record->intent_lost != old->intent_lost ||
        record->data_lost_through != old->data_lost_through) {
        rc = write_record(state->fd, record);
        state->unsure = rc != 0;
        if (!rc)
            state->record = *record;
    }
    pthread_mutex_unlock(&state->lock);
    return rc;
}

struct state_record state_get(struct state *state)
{
    struct state_record record = begin_update(state);
    pthread_mutex_unlock(&state->lock);
    return record;
}

bool state_intent_is_lost(struct state *state)
{
    return atomic_load(&state->intent_losses) != 0;
}

int state_unseal(struct state *state)
{
    struct state_record record = begin_update(state);
    record.sealed = false;
    return finish_update(state, &record);
}

int state_seal(struct state *state, bool suspect)
{
    struct state_record sealed = state_get(state);
    sealed.sealed = true;
    sealed.intent_lost = false;
    TRY(measure_database(state->directory, suspect || !state->found_sealed, &sealed));
    begin_update(state);
    return finish_update(state, &sealed);
}

int state_lose_data(struct state *state, uint64_t through)
{
    struct state_record record = begin_update(state);
    record.data_lost_through = MAX(record.data_lost_through, through);
    return finish_update(state, &record);
}

int state_lose_intent(struct state *state, int cause)
{
    struct state_record record = begin_update(state);
    record.intent_lost = true;
    bool first = !atomic_fetch_add(&state->intent_losses, 1);
    int rc = finish_update(state, &record);
    if (rc)
        atomic_fetch_sub(&state->intent_losses, 1);
    else if (first)
        events_degraded(state->events, CBT_STATS_INTENT_LOST,
                        fail_within(cause, "a power loss would now cost a full backup"));
    return rc;
}

int state_doubt_intent(struct state *state)
{
    struct state_record record = begin_update(state);
    record.intent_lost = true;
    return finish_update(state, &record);
}

/* A failure leaves the flag set, which only errs towards reporting more. */
void state_recovered(struct state *state)
{
    struct state_record record = begin_update(state);
    record.intent_lost = state_intent_is_lost(state);
    finish_update(state, &record);
}

void state_regain_intent(struct state *state)
{
    atomic_fetch_sub(&state->intent_losses, 1);
    state_recovered(state);
}
