#include "host.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define LIST_SIZE 8192

static const char *const names[HOST_VOLUMES] = {"vda", "vdb"};

static int open_store(struct host *host, uint32_t flags)
{
    char path[TEMP_PATH_SIZE];
    cbt_store_options options = {
        .struct_size = sizeof options, .flags = flags, .runtime_dir = host->runtime_dir};
    return cbt_store_open(temp_path(path, host->dir, "store"), &options, &host->store);
}

static int open_volume(struct host *host, unsigned index, cbt_volume_options options)
{
    char path[TEMP_PATH_SIZE];
    cbt_device *device = NULL;
    require(index < HOST_VOLUMES);
    options.struct_size = sizeof options;
    int rc = cbt_device_open_file(temp_path(path, host->dir, names[index]), 0, &device);
    if (!rc)
        rc = cbt_volume_open(host->store, names[index], device, &options, &host->volumes[index]);
    cbt_device_close(device);
    host->volume = host->volumes[0];
    return rc;
}

void host_add(struct host *host, uint64_t size, cbt_volume_options options)
{
    char path[TEMP_PATH_SIZE];
    require(host->count < HOST_VOLUMES);
    temp_file_create(temp_path(path, host->dir, names[host->count]), size);
    assert_ok(open_volume(host, host->count++, options));
}

void host_create(struct host *host, const char *parent, const char *name, const char *runtime_dir,
                 uint64_t size, cbt_volume_options options)
{
    *host = (struct host){0};
    require(mkdir(temp_path(host->dir, parent, name), 0700) == 0);
    snprintf(host->runtime_dir, sizeof host->runtime_dir, "%s", runtime_dir);
    assert_ok(open_store(host, CBT_STORE_CREATE));
    host_add(host, size, options);
}

int host_open(struct host *host, uint32_t volume_flags)
{
    int rc = open_store(host, 0);
    for (unsigned i = 0; !rc && i < host->count; i++)
        rc =
            open_volume(host, i, (cbt_volume_options){.flags = CBT_VOLUME_EXISTING | volume_flags});
    return rc;
}

int host_close(struct host *host)
{
    int first = 0;
    for (unsigned i = 0; i < host->count; i++) {
        int rc = cbt_volume_close(host->volumes[i]);
        require(rc != CBT_E_BUSY);
        first = first ? first : rc;
        host->volumes[i] = NULL;
    }
    int rc = cbt_store_close(host->store);
    host->store = NULL;
    host->volume = NULL;
    return first ? first : rc;
}

void host_rot(const struct host *host, uint64_t offset)
{
    char path[TEMP_PATH_SIZE];
    uint8_t byte;
    int fd = open(temp_path(path, host->dir, names[0]), O_RDWR | O_CLOEXEC);
    require(fd >= 0 && pread(fd, &byte, 1, (off_t)offset) == 1);
    byte ^= 0x10;
    require(pwrite(fd, &byte, 1, (off_t)offset) == 1 && close(fd) == 0);
}

static int find_volume(void *user, const cbt_volume_info *source, cbt_volume **volume)
{
    struct host *host = user;
    for (unsigned i = 0; i < MIN(host->count, HOST_VOLUMES); i++) {
        *volume = host->volumes[i];
        if (strcmp(names[i], source->name) == 0)
            return 0;
    }
    return CBT_E_NOT_FOUND;
}

static int find_to_read(void *user, const char *name, cbt_volume **volume)
{
    cbt_volume_info source = {0};
    snprintf(source.name, sizeof source.name, "%s", name);
    return find_volume(user, &source, volume);
}

cbt_serve_options host_serve_options(struct host *host)
{
    return (cbt_serve_options){.struct_size = sizeof(cbt_serve_options),
                               .open = find_volume,
                               .user = host,
                               .store = host->store,
                               .open_to_read = find_to_read};
}

cbt_transport *host_connect(struct host *host)
{
    cbt_serve_options options = host_serve_options(host);
    cbt_transport *transport = NULL;
    assert_ok(cbt_transport_open_local(&options, &transport));
    return transport;
}

struct pair *pair_new(uint64_t size, cbt_volume_options source, cbt_volume_options replica)
{
    struct pair *pair = test_zalloc(sizeof *pair);
    pair->rng.state = test_seed();
    temp_dir_create(pair->dir);
    host_create(&pair->source, pair->dir, "source", pair->dir, size, source);
    host_create(&pair->replica, pair->dir, "replica", pair->dir, size, replica);
    return pair;
}

void pair_add_host(struct pair *pair, struct host *host, const char *name, uint64_t size)
{
    host_create(host, pair->dir, name, pair->dir, size, (cbt_volume_options){0});
}

void pair_free(struct pair *pair)
{
    assert_ok(cbt_store_verify(pair->source.store, NULL));
    assert_ok(cbt_store_verify(pair->replica.store, NULL));
    assert_ok(host_close(&pair->source));
    assert_ok(host_close(&pair->replica));
    temp_dir_remove(pair->dir);
    free(pair);
}

int pair_setup(void **state)
{
    struct pair *pair = pair_new(DISK_SIZE, (cbt_volume_options){.flags = CBT_VOLUME_EMPTY},
                                 (cbt_volume_options){0});
    write_random(pair->source.volume, &pair->rng, 20 * BLOCK, 2 * BLOCK);
    write_random(pair->source.volume, &pair->rng, 300, DISK_SIZE - 300);
    write_random(pair->replica.volume, &pair->rng, DISK_SIZE, 0);
    *state = pair;
    return 0;
}

int pair_teardown(void **state)
{
    pair_free(*state);
    return 0;
}

void write_random(cbt_volume *volume, struct rng *rng, uint64_t length, uint64_t offset)
{
    uint8_t *bytes = test_zalloc(length + 1);
    rng_fill(rng, bytes, length);
    assert_ok(cbt_write(volume, bytes, length, offset, 0));
    free(bytes);
}

void scribble(cbt_volume *volume, struct rng *rng)
{
    uint64_t size = volume_info_of(volume).size;
    for (unsigned i = 0; i < 6 && size; i++) {
        uint64_t offset = rng_below(rng, size);
        uint64_t length = 1 + rng_below(rng, MIN(size - offset, 3 * BLOCK));
        if (i == 1)
            assert_ok(cbt_zero(volume, length, offset, CBT_UNMAP));
        else if (i == 2)
            assert_ok(cbt_discard(volume, length, offset, 0));
        else
            write_random(volume, rng, length, offset);
    }
}

void checkpoint(cbt_volume *volume, const char *id)
{
    assert_ok(cbt_checkpoint_create(volume, id, NULL));
}

struct disk disk_of(cbt_volume *volume, const char *id)
{
    uint64_t size = id ? checkpoint_info_of(volume, id).volume_size : volume_info_of(volume).size;
    struct disk disk = {test_zalloc(size + 1), size};
    assert_ok(id ? cbt_checkpoint_read(volume, id, disk.bytes, size, 0)
                 : cbt_read(volume, disk.bytes, size, 0));
    return disk;
}

bool disk_matches(struct disk disk, cbt_volume *volume, const char *id)
{
    struct disk other = disk_of(volume, id);
    bool same = other.size == disk.size && memcmp(other.bytes, disk.bytes, disk.size) == 0;
    disk_free(&other);
    return same;
}

void disk_free(struct disk *disk)
{
    free(disk->bytes);
    *disk = (struct disk){0};
}

void assert_replicated(cbt_volume *source, cbt_volume *replica, const char *id)
{
    cbt_checkpoint_info ours = checkpoint_info_of(source, id);
    cbt_checkpoint_info theirs = checkpoint_info_of(replica, id);
    require(memcmp(&ours.guid, &theirs.guid, sizeof ours.guid) == 0);
    require(ours.created_ns == theirs.created_ns);
    struct disk disk = disk_of(source, id);
    require(disk_matches(disk, replica, id));
    require(disk_matches(disk, replica, NULL));
    disk_free(&disk);
}

void assert_same_disk(cbt_volume *a, cbt_volume *b)
{
    struct disk disk = disk_of(a, NULL);
    require(disk_matches(disk, b, NULL));
    disk_free(&disk);
}

static int add_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    char *list = user;
    size_t used = strlen(list);
    snprintf(list + used, LIST_SIZE - used, "%s%s", used ? " " : "", info->id);
    return 0;
}

const char *checkpoints_of(cbt_volume *volume)
{
    static _Thread_local char list[LIST_SIZE];
    *list = 0;
    assert_ok(cbt_checkpoint_list(volume, add_checkpoint, list));
    return list;
}

static int add_hold(void *user, const cbt_hold_info *hold)
{
    char *list = user;
    size_t used = strlen(list);
    snprintf(list + used, LIST_SIZE - used, "%s%s@%s", used ? " " : "", hold->name, hold->id);
    return 0;
}

const char *holds_of(cbt_volume *volume)
{
    static _Thread_local char list[LIST_SIZE];
    *list = 0;
    assert_ok(cbt_hold_list(volume, add_hold, list));
    return list;
}

unsigned count_words(const char *list)
{
    unsigned count = *list != 0;
    for (; *list; list++)
        count += *list == ' ';
    return count;
}

static int note_report(void *user, const cbt_step_report *report)
{
    struct outcome *outcome = user;
    require(!report->full_reason == !report->full_message);
    outcome->calls++;
    outcome->full_reason = report->full_reason;
    outcome->repaired_bytes = report->repaired_bytes;
    outcome->matched_bytes = report->matched_bytes;
    outcome->stream = *report->stream;
    snprintf(outcome->low, sizeof outcome->low, "%s", report->low ? report->low : "");
    return 0;
}

cbt_job_options job_options(uint32_t flags, uint32_t keep, struct outcome *outcome)
{
    if (outcome)
        *outcome = (struct outcome){0};
    return (cbt_job_options){.struct_size = sizeof(cbt_job_options),
                             .flags = flags,
                             .keep = keep,
                             .received = outcome ? note_report : NULL,
                             .user = outcome};
}

int step_to(struct pair *pair, const char *low, const char *high, uint32_t flags,
            struct outcome *outcome)
{
    cbt_transport *transport = host_connect(&pair->replica);
    cbt_job_options options = job_options(flags, 0, outcome);
    int rc = cbt_replica_step(pair->source.volume, "job", low, high, transport, &options);
    cbt_transport_close(transport);
    return rc;
}

int replicate(struct pair *pair, uint32_t flags, uint32_t keep, struct outcome *outcome)
{
    cbt_transport *transport = host_connect(&pair->replica);
    cbt_job_options options = job_options(flags, keep, outcome);
    int rc = cbt_replicate(pair->source.volume, "job", transport, &options);
    cbt_transport_close(transport);
    return rc;
}

void assert_job_finished(struct host *source, struct host *replica)
{
    assert_ok(cbt_store_maintain(source->store, CBT_MAINTAIN_ALL, NULL));
    for (unsigned i = 0; i < source->count; i++) {
        assert_same_disk(source->volumes[i], replica->volumes[i]);
        assert_string_equal(holds_of(source->volumes[i]), "");
        assert_int_equal(volume_info_of(source->volumes[i]).pool_bytes, 0);
        assert_int_equal(volume_info_of(source->volumes[i]).lowest_barrier, 0);
        assert_in_range(count_words(checkpoints_of(source->volumes[i])), 1, 2);

        const char *holds = holds_of(replica->volumes[i]);
        const char *hold = CBT_LAST_PREFIX "job@";
        assert_int_equal(count_words(holds), 1);
        assert_memory_equal(holds, hold, strlen(hold));
        const char *id = holds + strlen(hold);
        cbt_guid cursor = checkpoint_info_of(source->volumes[i], CBT_CURSOR_PREFIX "job").guid;
        cbt_guid last = checkpoint_info_of(replica->volumes[i], id).guid;
        assert_memory_equal(&cursor, &last, sizeof cursor);
        struct disk disk = disk_of(source->volumes[i], NULL);
        require(disk_matches(disk, replica->volumes[i], id));
        disk_free(&disk);
    }
}

unsigned stride(unsigned normal, unsigned quick)
{
    return test_amount(0, 1) ? quick : normal;
}
