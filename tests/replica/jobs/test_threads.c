/* Jobs over sockets at once, beside a guest and a pruner. */
#include "replica/host.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#define JOBS 2

struct job {
    const char *name;
    cbt_volume *source;
    struct host *replica;
    const char *high; /* NULL: the whole loop, many times */
    int sockets[2];
    pthread_t sender;
};

static atomic_bool stopping;

static void *serve(void *user)
{
    struct job *job = user;
    cbt_transport *transport = NULL;
    cbt_serve_options options = host_serve_options(job->replica);
    assert_ok(cbt_transport_open_fds(job->sockets[1], job->sockets[1], 0, &transport));
    assert_ok(cbt_serve(transport, &options));
    cbt_transport_close(transport);
    return NULL;
}

static void *run_job(void *user)
{
    struct job *job = user;
    pthread_t server;
    cbt_transport *transport = NULL;
    require(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, job->sockets));
    require(!pthread_create(&server, NULL, serve, job));
    assert_ok(cbt_transport_open_fds(job->sockets[0], job->sockets[0], 0, &transport));
    cbt_job_options options = job_options(CBT_VERIFY, 2, NULL);
    if (job->high)
        assert_ok(cbt_replica_step(job->source, job->name, NULL, job->high, transport, &options));
    for (unsigned done = 0; !job->high && done < test_amount(30, 8);) {
        int rc = cbt_replicate(job->source, job->name, transport, &options);
        if (rc != CBT_E_AGAIN)
            assert_ok(rc);
        done += !rc;
    }
    cbt_transport_close(transport);
    require(!close(job->sockets[0]) && !pthread_join(server, NULL) && !close(job->sockets[1]));
    return NULL;
}

static void run_jobs(struct pair *p, struct host *second, const char *high)
{
    struct job jobs[JOBS] = {{.name = "job", .replica = &p->replica},
                             {.name = "job-2", .replica = second}};
    for (int i = 0; i < JOBS; i++) {
        jobs[i].source = p->source.volume;
        jobs[i].high = high;
        require(!pthread_create(&jobs[i].sender, NULL, run_job, &jobs[i]));
    }
    for (int i = 0; i < JOBS; i++)
        require(!pthread_join(jobs[i].sender, NULL));
}

static void two_jobs_share_the_same_checkpoints(void **state)
{
    struct pair *p = *state;
    struct host second;
    pair_add_host(p, &second, "second", BLOCK);
    assert_ok(cbt_volume_resize(p->source.volume, 3 * MIB));
    const char *const ids[] = {"a", "b", "c"};
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        write_random(p->source.volume, &p->rng, 2 * MIB, i * BLOCK);
        checkpoint(p->source.volume, ids[i]);
        run_jobs(p, &second, ids[i]);
        assert_replicated(p->source.volume, p->replica.volume, ids[i]);
        assert_replicated(p->source.volume, second.volume, ids[i]);
        assert_ok(cbt_checkpoint_delete(p->source.volume, ids[i], NULL));
    }
    assert_int_equal(count_words(checkpoints_of(p->source.volume)), JOBS);
    assert_string_equal(holds_of(p->source.volume), "");
    assert_string_equal(holds_of(second.volume), "cbt:last:job-2@c");
    assert_ok(host_close(&second));
}

static int try_to_delete(void *user, const cbt_checkpoint_info *info)
{
    int rc = cbt_checkpoint_delete(user, info->id, NULL);
    return rc == CBT_E_HELD ? 0 : rc;
}

static void *write_and_prune(void *user)
{
    struct pair *p = user;
    while (!atomic_load(&stopping)) {
        scribble(p->source.volume, &p->rng);
        assert_ok(cbt_checkpoint_list(p->source.volume, try_to_delete, p->source.volume));
        assert_ok(cbt_checkpoint_list(p->replica.volume, try_to_delete, p->replica.volume));
        assert_ok(cbt_store_maintain(p->source.store, 0, NULL));
        usleep(500);
    }
    return NULL;
}

static void jobs_verify_while_a_guest_writes_and_a_pruner_deletes_even_cursors(void **state)
{
    struct pair *p = *state;
    struct host second;
    pthread_t meddler;
    pair_add_host(p, &second, "second", DISK_SIZE);
    require(!pthread_create(&meddler, NULL, write_and_prune, p));
    run_jobs(p, &second, NULL);
    atomic_store(&stopping, true);
    require(!pthread_join(meddler, NULL));
    assert_ok(replicate(p, 0, 2, NULL));
    assert_same_disk(p->source.volume, p->replica.volume);
    assert_string_equal(holds_of(p->source.volume), "");
    assert_ok(host_close(&second));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(two_jobs_share_the_same_checkpoints),
        pair_test(jobs_verify_while_a_guest_writes_and_a_pruner_deletes_even_cursors),
    };
    return run_tests_matching(tests, argc, argv);
}
