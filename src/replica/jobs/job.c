#include "replica/jobs/job.h"

#include "base/codec.h"
#include "base/error.h"
#include "base/guid.h"
#include "catalog/volume.h"

#include <stdio.h>
#include <time.h>

int job_check(const char *job)
{
    TRY(name_check_unreserved(job, "job name"));
    if (strlen(job) > CBT_JOB_MAX)
        return fail(CBT_E_LIMIT, "the job name '%.32s...' is longer than %d bytes", job,
                    CBT_JOB_MAX);
    return 0;
}

const char *job_name(char name[NAME_SIZE], const char *prefix, const char *job)
{
    snprintf(name, NAME_SIZE, "%s%.*s", prefix, CBT_JOB_MAX, job);
    return name;
}

int job_new_id(const char *job, char id[NAME_SIZE])
{
    /* The random part keeps ids apart within a second, and when the clock goes back. */
    cbt_guid random;
    TRY(guid_generate(&random));
    time_t now = time(NULL);
    struct tm utc;
    char stamp[sizeof "20000101T000000Z"];
    if (!gmtime_r(&now, &utc) || !strftime(stamp, sizeof stamp, "%Y%m%dT%H%M%SZ", &utc))
        return fail(CBT_E_LIMIT, "the clock is out of range");
    snprintf(id, NAME_SIZE, "%.*s-%s-%08x", CBT_JOB_MAX, job, stamp, load_u32(random.bytes));
    return 0;
}

bool job_owns(const char *job, const cbt_checkpoint_info *info)
{
    static const char shape[] = "-99999999T999999Z-ffffffff";
    size_t length = strlen(job);
    if (info->type != CBT_CHECKPOINT_NORMAL && info->type != CBT_CHECKPOINT_NO_DATA)
        return false;
    if ((info->flags & CBT_CHECKPOINT_BOOKMARK) || strncmp(info->id, job, length) != 0)
        return false;
    for (size_t i = 0; i < sizeof shape; i++) {
        char c = info->id[length + i];
        bool digit = c >= '0' && c <= '9';
        bool hex = digit || (c >= 'a' && c <= 'f');
        if (!(shape[i] == '9' ? digit : shape[i] == 'f' ? hex : c == shape[i]))
            return false;
    }
    return true;
}

int job_check_call(const char *job, const cbt_transport *transport, const cbt_job_options *theirs,
                   cbt_job_options *options)
{
    if (!transport)
        return fail(CBT_E_INVALID, "the transport is NULL");
    TRY(job_check(job));
    TRY(struct_read(options, sizeof *options, theirs, "cbt_job_options"));
    options->struct_size = sizeof *options;
    TRY(flags_check(options->flags, CBT_COMPRESS | CBT_FORCE | CBT_VERIFY | CBT_REPAIR,
                    "cbt_job_options"));
    return options->target ? name_check(options->target, "target volume") : 0;
}

int cbt_replica_forget(cbt_volume *volume, const char *job)
{
    char name[NAME_SIZE];
    struct hold_sweep sweep = {.name = name};
    TRY(volume_check(volume));
    TRY(job_check(job));
    job_name(name, CBT_STEP_PREFIX, job);
    TRY(inventory_release(volume, sweep));
    job_name(name, CBT_LAST_PREFIX, job);
    TRY(inventory_release(volume, sweep));
    return cbt_checkpoint_delete(volume, job_name(name, CBT_CURSOR_PREFIX, job), NULL);
}
