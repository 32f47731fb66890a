/* Checking a whole store. */
#include "base/error.h"
#include "catalog/history.h"
#include "cow/survey.h"
#include "lifetime/parts.h"
#include "live/loss.h"
#include "track/layer.h"

struct verifier {
    cbt_store *store;
    cbt_verify_options options;
    cbt_volume *volume;
    uint64_t done;
    uint64_t total;
    uint64_t problems;
    struct saved_error first;
};

/* Reports damage and goes on. Any other failure ends the check. */
static int judge(struct verifier *job, int rc)
{
    if (job->volume)
        volume_result(job->volume, rc);
    if (rc != CBT_E_CORRUPT && rc != CBT_E_IO)
        return rc;
    struct saved_error problem;
    error_save(&problem, rc);
    if (!job->problems++)
        job->first = problem;
    if (job->options.problem)
        job->options.problem(job->options.user, problem.message);
    return 0;
}

static int advance(void *user, uint64_t bytes, int rc)
{
    struct verifier *job = user;
    TRY(judge(job, rc));
    job->done = MIN(job->done + bytes, job->total);
    return progress_report(job->options.progress, job->options.user, job->done, job->total);
}

/* The scan has checked its checksum. */
static void pass_record(struct txn *txn, struct record *record, void *user)
{
    (void)txn, (void)record, (void)user;
}

static int verify_files(struct verifier *job, uint64_t metadata_bytes)
{
    cbt_store *store = job->store;
    struct state *state = NULL;
    bool intact = true;
    int rc = state_open(whole_store(store)->directory, store->events, &state);
    state_close(state);
    TRY(judge(job, rc));
    TRY(judge(job, pool_check(whole_store(store)->directory, &store_record(store)->guid, &intact)));
    TRY(judge(job, intact ? 0 : fail(CBT_E_CORRUPT, "the file '" POOL_FILE "' is damaged")));
    pool_evict(store_cow(store)->pool);
    struct txn txn;
    txn_begin_read(store->meta, &txn);
    txn_scan(&txn, &(struct key){0}, pass_record, NULL);
    return advance(job, metadata_bytes, txn_end(&txn));
}

static int verify_volume(struct verifier *job)
{
    struct txn txn;
    txn_begin_read(job->store->meta, &txn);
    layers_verify(&txn, job->volume->number);
    history_verify(&txn, job->volume->number);
    TRY(judge(job, txn_end(&txn)));
    return cow_verify(volume_cow(job->volume), advance, job);
}

static int verify(struct verifier *job)
{
    uint64_t metadata_bytes = meta_get_stats(job->store->meta).bytes;
    job->total = metadata_bytes + pool_get_stats(store_cow(job->store)->pool).used_bytes;
    int rc = verify_files(job, metadata_bytes);
    while ((job->volume = loss_visit_next(job->store, job->volume, rc)))
        rc = verify_volume(job);
    TRY(rc);
    TRY(advance(job, job->total - job->done, 0));
    if (!job->problems)
        return 0;
    error_restore(&job->first);
    return fail_within(CBT_E_CORRUPT, "%ju faults, of which the first", (uintmax_t)job->problems);
}

int cbt_store_verify(cbt_store *store, const cbt_verify_options *options)
{
    struct verifier job = {.store = store};
    TRY(store_check(store));
    TRY(struct_read(&job.options, sizeof job.options, options, "cbt_verify_options"));
    TRY(flags_check(job.options.flags, 0, "cbt_verify_options"));
    int rc = verify(&job);
    return rc ? fail_within(rc, "store '%s'", store->path) : 0;
}
