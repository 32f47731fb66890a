/* Commands on an existing volume and its disk. */
#include "agent/commands/commands.h"

#include "agent/host/image.h"
#include "agent/host/overlap.h"

#include <stdlib.h>

struct reopening {
    struct job *job;
    uint32_t flags;
    const char *moved_to;
};

#define OPTION_RAW                                                                                 \
    BRACED("raw", NULL, "The image is raw, although it starts like a qcow2 or VMDK file.")

/* Without a stamp and a size to go by, an image that was converted would be taken for the disk. */
static int check_raw(const struct reopening *how)
{
    cbt_storage_info known;
    cbt_device *image = NULL;
    int rc = disk_describe(how->job->host, how->job->operands[0], &known);
    const char *path = how->moved_to ? how->moved_to : known.image;
    if (rc || !*path || job_option(how->job, "raw") || (known.kind && !how->flags) ||
        cbt_device_open_file(path, CBT_FILE_READ_ONLY | CBT_FILE_NO_LOCK, &image))
        return rc;
    rc = image_check_raw(image, path);
    cbt_device_close(image);
    return rc;
}

static int reopen(void *user, struct disk *disk)
{
    const struct reopening *how = user;
    TRY(check_raw(how));
    return disk_open(how->job->host, how->job->operands[0], how->flags, how->moved_to, disk);
}

static int check_relocate(const struct job *job)
{
    bool both = job_option(job, "trust") && job_option(job, "reset");
    return both ? fail(CBT_E_INVALID, "give --trust or --reset, not both") : 0;
}

/* Opens the disk with `flags` if its stamp is what keeps it closed, and says if that was so. */
static int override_stamp(struct job *job, uint32_t flags, bool *overridden)
{
    struct volume *volume = NULL;
    int rc = job_acquire(job, job->operands[0], USE_DISK, &volume);
    volume_release(volume);
    *overridden = rc == CBT_E_STAMP;
    if (!*overridden)
        return rc;
    return volume_change(job->host, job->operands[0], reopen,
                         &(struct reopening){job, flags, NULL});
}

static int run_trust(struct job *job)
{
    bool overridden;
    TRY(override_stamp(job, CBT_VOLUME_TRUST_DISK, &overridden));
    if (!overridden) {
        error_format("the disk of volume '%s' is as it was left", job->operands[0]);
        job_note_no_effect(job);
    }
    return 0;
}

static int run_reset(struct job *job)
{
    bool done = false;
    cbt_storage_info known;
    struct volume *volume;
    /* A disk that only its own program can open has no stamp here, and needs none for a reset. */
    TRY(disk_describe(job->host, job->operands[0], &known));
    if (known.kind)
        TRY(override_stamp(job, CBT_VOLUME_RESET, &done));
    if (done)
        return 0;
    TRY(job_acquire(job, job->operands[0], known.kind ? USE_DISK : USE_RECORDS, &volume));
    int rc = cbt_volume_reset(volume_handle(volume));
    volume_release(volume);
    return rc;
}

/* What the program made of that disk may not be what is in any file. */
static int check_not_registered(struct job *job)
{
    cbt_storage_info known;
    char *lender = NULL;
    TRY(disk_describe(job->host, job->operands[0], &known));
    if (!known.kind && !job_option(job, "force") && host_opens_disks(job->host))
        TRY(disk_lender(job->host, job->operands[0], &lender));
    if (!lender)
        return 0;
    error_format("the disk of volume '%s' is a program's own (%s): pass --force only if it has "
                 "been converted to that raw image",
                 job->operands[0], lender);
    free(lender);
    return CBT_E_PERMISSION;
}

static int run_relocate(struct job *job)
{
    char path[PATH_MAX];
    struct reopening how = {job, 0, path};
    /* A block device has no stamp to ask for a reset, so --reset is done in any case. */
    if (job_option(job, "trust") || job_option(job, "reset"))
        how.flags = job_option(job, "trust") ? CBT_VOLUME_TRUST_DISK : CBT_VOLUME_RESET;
    int rc = job_path(job, job->operands[1], path);
    if (!rc)
        rc = overlap_check(job->host, path, job->operands[0], NULL);
    if (!rc)
        rc = check_not_registered(job);
    if (!rc)
        rc = volume_change(job->host, job->operands[0], reopen, &how);
    return rc || !job_option(job, "reset") ? rc : run_reset(job);
}

static int check_nothing_is_lost(struct job *job, const char *name)
{
    cbt_volume_info info;
    cbt_storage_info disk;
    int rc = volume_find(job->host, name, &info);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    rc = disk_describe(job->host, name, &disk);
    bool in_objects = disk.kind == CBT_STORAGE_DEDUP || disk.kind == CBT_STORAGE_PLAIN;
    if (!rc && (in_objects || info.checkpoints))
        return fail(CBT_E_BUSY, "removing volume '%s' deletes its %s: pass --force to do so", name,
                    in_objects ? "contents" : "checkpoints");
    return rc;
}

static int run_remove(struct job *job)
{
    if (job_realm(job))
        return cbt_realm_remove(job->store, job_realm(job));
    cbt_volume_info info;
    if (volume_find(job->host, job->operands[0], &info) == CBT_E_NOT_FOUND)
        job_note_no_effect(job);
    int rc = job_option(job, "force") ? 0 : check_nothing_is_lost(job, job->operands[0]);
    return rc ? rc : volume_remove(job->host, job->operands[0]);
}

static int run_resize(struct job *job)
{
    char lost[SIZE_TEXT];
    uint64_t size = job_size(job->operands[1]);
    cbt_volume_info before = {.struct_size = sizeof before};
    int rc = cbt_volume_get_info(job->handle, &before);
    char wanted[SIZE_TEXT], now[SIZE_TEXT];
    /* A size that was copied from a report has lost its last digits. The disk must not. */
    if (!rc && size < before.size && job_size_is_rounded(job->operands[1]) &&
        !strcmp(size_format(size, wanted), size_format(before.size, now))) {
        job_note(job, "the disk has %s already; to cut a little off, give the size in bytes", now);
        return 0;
    }
    if (!rc)
        rc = cbt_volume_resize(job->handle, size);
    if (!rc && size < before.size)
        job_note(job, "the last %s of the disk were cut off",
                 size_format(before.size - size, lost));
    if (!rc && volume_clients(job->volume))
        job_note(job, "NBD clients see the new size when they next connect");
    return rc;
}

static int check_set(const struct job *job)
{
    return job_require(job, "power-loss-limit");
}

/* The library's 0 is "auto", but someone who types 0 wants no loss at all, and must be refused. */
static int run_set(struct job *job)
{
    bool automatic = !strcmp(job_option(job, "power-loss-limit"), "auto");
    uint64_t limit = automatic ? 0 : MAX(job_number(job, "power-loss-limit"), 1);
    return cbt_volume_set_power_loss_limit(job->store, job->operands[0], limit);
}

static int run_mark(struct job *job)
{
    cbt_extent extent = {job_size(job->operands[1]), job_size(job->operands[2])};
    return cbt_changed_mark(job->handle, &extent, 1);
}

static int run_accept(struct job *job)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    if (!cbt_volume_get_info(job->handle, &info) && !info.unfinished) {
        error_format("volume '%s' has nothing unfinished", info.name);
        job_note_no_effect(job);
    }
    return cbt_volume_accept_unfinished(job->handle);
}

const struct command volume_commands[] = {
    {.name = "remove",
     .operands = "VOL|/REALM",
     .summary = "Forget a volume, or an empty realm.",
     .details = "An image is left as it is. A volume on object storage loses its contents, and "
                "'gc' gives that space back. An unknown name succeeds.",
     .options = OPTIONS({"force", NULL, "Also if checkpoints or contents are lost."}),
     .flags = FREES_SPACE,
     .run = run_remove},
    {.name = "resize",
     .operands = "VOL SIZE",
     .summary = "Grow or shrink a volume and its image.",
     .details = "The range gained or lost counts as changed. Shrinking cuts off the end of the "
                "live disk; checkpoints keep their own size and data. Grow a block device first.",
     .flags = OPENS_VOLUME,
     .use = USE_RESIZE,
     .run = run_resize},
    {.name = "set",
     .operands = "VOL",
     .summary = "Limit what a power loss can add to the next backup.",
     .details = "The setting is stored, and holds at once, also while the volume is served. "
                "'status' shows it, and what a power loss would add now.",
     .options = OPTIONS(
         {"power-loss-limit", "SIZE|auto",
          "A SIZE holds under any load, and writes wait instead. With auto, the default, it is 1% "
          "of the volume or 2G, whichever is more, but gives way to sustained scattered writes."}),
     .check = check_set,
     .run = run_set},
    {.name = "relocate",
     .operands = "VOL IMAGE",
     .summary = "Point a volume at its image's new path.",
     .details = "A file that was renamed, or copied with its modification time, needs no option. "
                "The volume must have no NBD clients.",
     .options = OPTIONS(
         {"trust", NULL, "Its modification time differs, but not its contents."},
         {"reset", NULL, "Its contents may differ: also do 'reset'."},
         {"force", NULL, "Also for a disk that a program registered with its agent."}, OPTION_RAW),
     .flags = FREES_SPACE,
     .check = check_relocate,
     .run = run_relocate},
    {.name = "trust",
     .operands = "VOL",
     .summary = "Accept an image that was touched but not written.",
     .details = "Use it only if the contents are certainly as they were: otherwise incremental "
                "backups will be wrong, and nothing will say so. If in doubt, use 'reset'.",
     .options = OPTIONS(OPTION_RAW),
     .run = run_trust},
    {.name = "reset",
     .operands = "VOL",
     .summary = "Restart tracking after the image was written behind the store's back.",
     .details = "Every diff across this moment is the whole disk, so the next backup is full. "
                "The checkpoints of an image lose their data, held or not.",
     .options = OPTIONS(OPTION_RAW),
     .flags = FREES_SPACE,
     .run = run_reset},
    {.name = "mark",
     .operands = "VOL OFFSET LENGTH",
     .summary = "Count a range as changed.",
     .details = "The next incremental backup copies it again. Nothing is written or preserved.",
     .flags = OPENS_VOLUME,
     .use = USE_DISK,
     .run = run_mark},
    {.name = "accept",
     .operands = "VOL",
     .summary = "Take a half-written disk as it is.",
     .details = "The last resort for a rollback or receive that cannot be finished. The volume "
                "can be served again and its tracking is right, but its contents are a mixture.",
     .flags = OPENS_VOLUME,
     .run = run_accept},
    {0},
};
