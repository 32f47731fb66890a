/* The calls of <libcbt/agent.h>. */
#include <libcbt/agent.h>

#include "agent/control/listener.h"
#include "agent/host/disk.h"
#include "agent/host/lifetime.h"
#include "agent/host/loans.h"
#include "base/args.h"

#include <stdlib.h>

enum { DESCRIPTION_MAX = 1023 };

struct cbt_agent {
    struct host *host;
    struct control *control;
};

static int check(cbt_agent *agent)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    if (!agent)
        return fail(CBT_E_INVALID, "the agent is NULL");
    return cbt_store_get_stats(host_store(agent->host), &stats); /* it notices a fork */
}

int cbt_agent_start(cbt_store *store, const cbt_agent_options *options, cbt_agent **agent)
{
    cbt_agent_options ours;
    const char *runtime_dir;
    int directory;
    if (!store || !agent)
        return fail_null();
    TRY(struct_read(&ours, sizeof ours, options, "cbt_agent_options"));
    TRY(flags_check(ours.flags, 0, "cbt_agent_options"));
    TRY(cbt_store_get_directories(store, &directory, &runtime_dir));
    if (control_is_listening(directory))
        return fail(CBT_E_BUSY, "the store has an agent already");
    cbt_agent *made = calloc(1, sizeof *made);
    if (!made)
        return fail_memory();
    struct saved_error failure;
    error_save(&failure, host_borrow(store, &ours, &made->host));
    if (!failure.code)
        error_save(&failure, control_start(made->host, &made->control));
    if (!failure.code)
        error_save(&failure, control_serve_nbd(made->control));
    if (!failure.code) {
        *agent = made;
        return 0;
    }
    if (made->control)
        control_stop(made->control);
    if (made->host)
        host_close(made->host);
    free(made);
    return error_restore(&failure);
}

int cbt_agent_stop(cbt_agent *agent)
{
    if (!agent)
        return 0;
    TRY(check(agent));
    control_stop(agent->control);
    int rc = host_close(agent->host);
    free(agent);
    return rc;
}

static int check_is_ours(struct host *host, const cbt_volume_info *theirs)
{
    cbt_volume_info ours;
    if (volume_find(host, theirs->name, &ours) ||
        memcmp(&ours.guid, &theirs->guid, sizeof ours.guid) || !(ours.flags & CBT_VOLUME_OPEN))
        return fail(CBT_E_MISMATCH, "volume '%s' is not one that is open in store %s", theirs->name,
                    host_path(host));
    return 0;
}

int cbt_agent_register(cbt_agent *agent, cbt_volume *volume,
                       const cbt_agent_volume_options *options)
{
    cbt_agent_volume_options ours;
    cbt_volume_info info = {.struct_size = sizeof info};
    TRY(check(agent));
    TRY(struct_read(&ours, sizeof ours, options, "cbt_agent_volume_options"));
    TRY(flags_check(ours.flags, CBT_AGENT_ALLOW_REWRITE | CBT_AGENT_ALLOW_RESIZE,
                    "cbt_agent_volume_options"));
    const char *description =
        ours.description && *ours.description ? ours.description : host_program();
    if (strlen(description) > DESCRIPTION_MAX)
        return fail(CBT_E_LIMIT, "a description is at most %d bytes", DESCRIPTION_MAX);
    TRY(cbt_volume_get_info(volume, &info));
    TRY(check_is_ours(agent->host, &info));
    TRY(disk_record_lender(agent->host, info.name, description, ours.raw_image));
    return loan_begin(agent->host, info.name, volume, ours.flags);
}

int cbt_agent_withdraw(cbt_agent *agent, const char *name)
{
    TRY(check(agent));
    TRY(name_check(name, "volume name"));
    return loan_end(agent->host, name, false);
}

int cbt_agent_reserve(cbt_agent *agent, const char *name)
{
    TRY(check(agent));
    TRY(name_check(name, "volume name"));
    return loan_end(agent->host, name, true);
}

int cbt_agent_listen(cbt_agent *agent, int socket)
{
    TRY(check(agent));
    return control_listen_nbd(agent->control, socket);
}
