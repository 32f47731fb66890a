#include "device/stamp.h"

#include "base/codec.h"
#include "base/os.h"
#include "base/util.h"
#include "device/identity.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

/* docs/formats.md has the layout. Release 1.0 wrote a file's contents part, and zeros after it. */
#define CONTENTS_SIZE 24
#define TAG_SIZE 8
#define IDENTITY_AT (CONTENTS_SIZE + TAG_SIZE)
#define TIME_AT (IDENTITY_AT + 4 * TRAITS)
#define FILE_TAG "cbt file"
#define DISK_TAG "cbt disk"

/* Partition tables and superblocks: of the disk, and of a first partition at 1 MiB. */
#define SAMPLES 2
#define SAMPLE_SIZE (128 * KIB)

#define TICK_NS (10 * (int64_t)NS_PER_MS) /* the longest that a kernel has */

static void put_identity(uint8_t stamp[CBT_STAMP_SIZE], const char *tag, struct identity identity)
{
    struct encoder out = {.data = stamp, .capacity = CBT_STAMP_SIZE, .length = CONTENTS_SIZE};
    put_bytes(&out, tag, TAG_SIZE);
    for (size_t i = 0; i < TRAITS; i++)
        put_u32(&out, identity.traits[i]);
    put_u64(&out, (uint64_t)identity.born_ns);
}

static struct identity get_identity(const uint8_t stamp[CBT_STAMP_SIZE])
{
    struct identity identity = {.born_ns = (int64_t)load_u64(stamp + TIME_AT)};
    for (size_t i = 0; i < TRAITS; i++)
        identity.traits[i] = load_u32(stamp + IDENTITY_AT + 4 * i);
    return identity;
}

static bool has_tag(const uint8_t stamp[CBT_STAMP_SIZE], const char *tag)
{
    return memcmp(stamp + CONTENTS_SIZE, tag, TAG_SIZE) == 0;
}

/* No call tells how coarse a file system's times are, so this is the coarsest that fits. */
static int64_t granule_of(struct timespec time)
{
    if (!time.tv_nsec)
        return (time.tv_sec % 2 ? 1 : 2) * (int64_t)NS_PER_S;
    int64_t granule = 1;
    while (time.tv_nsec % (granule * 10) == 0)
        granule *= 10;
    return granule;
}

static void sleep_for(int64_t ns)
{
    struct timespec left = {ns / (int64_t)NS_PER_S, ns % (int64_t)NS_PER_S};
    while (nanosleep(&left, &left) && errno == EINTR)
        continue;
}

/* Waits until a write would get a later time. One that is well ahead of the clock needs no wait. */
static void await_later_time(struct timespec written)
{
    int64_t granule = granule_of(written);
    for (int tries = 0; tries < 50; tries++) {
        struct timespec now;
        clock_gettime(CLOCK_REALTIME_COARSE, &now);
        if (written.tv_sec < now.tv_sec - 3 || written.tv_sec > now.tv_sec + 1)
            return;
        int64_t ahead =
            (written.tv_sec - now.tv_sec) * (int64_t)NS_PER_S + written.tv_nsec - now.tv_nsec;
        if (ahead + granule <= 0 || ahead > 5 * TICK_NS)
            return;
        sleep_for(MAX(ahead + granule, (int64_t)NS_PER_MS));
    }
}

int stamp_file(int fd, struct timespec *seen, uint8_t stamp[CBT_STAMP_SIZE])
{
    struct stat status;
#ifdef AT_STATX_FORCE_SYNC
    /* Another host's write is not in the attributes that this one has cached. */
    statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_MTIME | STATX_SIZE,
          &(struct statx){0});
#endif
    if (fstat(fd, &status))
        return errno;
    struct timespec written = status.st_mtim;
    /* A server's clock need not agree with ours, so there only the time that passes counts. */
    if ((written.tv_sec != seen->tv_sec || written.tv_nsec != seen->tv_nsec) &&
        !identity_is_local(fd))
        sleep_for(granule_of(written) + TICK_NS);
    await_later_time(written);
    *seen = written;

    struct encoder out = {.data = stamp, .capacity = CONTENTS_SIZE};
    put_u64(&out, (uint64_t)status.st_size);
    put_u64(&out, (uint64_t)written.tv_sec);
    put_u32(&out, (uint32_t)written.tv_nsec);
    put_u8(&out, 1); /* never all zeros */
    put_identity(stamp, FILE_TAG, identity_of_file(fd));
    return 0;
}

/* A sample that cannot be read is unknown: a bad sector must not keep the disk closed. */
void stamp_disk(int fd, uint8_t stamp[CBT_STAMP_SIZE])
{
    struct encoder out = {.data = stamp, .capacity = CONTENTS_SIZE};
    void *sample = buffer_alloc(SAMPLE_SIZE);
    /* The host may have written by a way that goes round this cache. */
    posix_fadvise(fd, 0, SAMPLES * MIB, POSIX_FADV_DONTNEED);
    for (uint64_t i = 0; sample && i < SAMPLES; i++) {
        bool known = !read_fully(fd, sample, SAMPLE_SIZE, i * MIB);
        put_u32(&out, known ? MAX(checksum(0, sample, SAMPLE_SIZE), 1U) : 0);
    }
    free(sample);
    put_identity(stamp, DISK_TAG, identity_of_disk(fd));
}

/* A file's time of birth gives way to the present, by the clock that dates files. */
void stamp_keep_identity(uint8_t stamp[CBT_STAMP_SIZE])
{
    struct timespec now;
    bool ours = has_tag(stamp, FILE_TAG) || has_tag(stamp, DISK_TAG);
    memset(stamp, 0, ours ? CONTENTS_SIZE : CBT_STAMP_SIZE);
    if (has_tag(stamp, FILE_TAG) && !clock_gettime(CLOCK_REALTIME_COARSE, &now))
        put_u64(&(struct encoder){.data = stamp + TIME_AT, .capacity = 8},
                (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec);
}

static bool is_other_disk(const uint8_t *recorded, const uint8_t *found)
{
    struct identity old = get_identity(recorded);
    struct identity now = get_identity(found);
    return memcmp(recorded + CONTENTS_SIZE, found + CONTENTS_SIZE, TAG_SIZE) != 0 ||
           identities_differ(&old, &now);
}

static bool samples_differ(const uint8_t *recorded, const uint8_t *found)
{
    for (size_t i = 0; i < SAMPLES; i++) {
        uint32_t old = load_u32(recorded + 4 * i);
        uint32_t now = load_u32(found + 4 * i);
        if (old && now && old != now)
            return true;
    }
    return false;
}

enum stamp_verdict stamp_compare(const uint8_t recorded[CBT_STAMP_SIZE],
                                 const uint8_t found[CBT_STAMP_SIZE])
{
    if (is_zero(recorded, CBT_STAMP_SIZE) || is_zero(found, CBT_STAMP_SIZE))
        return STAMP_SAME;
    if (has_tag(recorded, DISK_TAG) && !is_other_disk(recorded, found))
        return samples_differ(recorded, found) ? STAMP_WRITTEN : STAMP_SAME;
    if (has_tag(recorded, DISK_TAG))
        return STAMP_OTHER_DISK;
    /* After a crash another file may be a true copy, unless it is older than the volume's opening.
     */
    if (has_tag(recorded, FILE_TAG) && is_zero(recorded, CONTENTS_SIZE)) {
        int64_t born = has_tag(found, FILE_TAG) ? get_identity(found).born_ns : 0;
        bool older = born && born < get_identity(recorded).born_ns;
        return older && is_other_disk(recorded, found) ? STAMP_OTHER_DISK : STAMP_SAME;
    }
    if (has_tag(found, DISK_TAG))
        return STAMP_OTHER_DISK;
    /* A file that was moved or copied with its time is as good as the original. */
    size_t length = has_tag(found, FILE_TAG) ? CONTENTS_SIZE : CBT_STAMP_SIZE;
    return memcmp(recorded, found, length) != 0 ? STAMP_WRITTEN : STAMP_SAME;
}
