/* A ticket that is ended twice, and what a polling thread asks of the kernel. */
#include "support/helpers.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#ifdef __has_feature
#define HAS_SANITIZER (__has_feature(address_sanitizer) || __has_feature(thread_sanitizer))
#else
#define HAS_SANITIZER 0
#endif

static void end_twice(cbt_volume *volume, cbt_ticket ticket)
{
    cbt_ticket copy = ticket;
    assert_ok(cbt_write_end(volume, &ticket));
    assert_ok(cbt_write_end(volume, &copy));
}

static void expect_the_fault(struct fixture *f)
{
    cbt_event event = await_event(f, CBT_EVENT_ERROR);
    require(event.code == CBT_E_INVALID && strstr(event.message, "ended twice"));
    assert_string_equal(event.volume, "vda");
    require(volume_info_of(f->volume).flags & CBT_VOLUME_ENDED_TWICE);
}

static void it_is_noticed_when_the_volume_falls_idle(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    create(f->volume, "a");
    assert_ok(cbt_write_begin(f->volume, BLOCK, BLOCK, 0, &ticket));
    count_events(f, 0);
    end_twice(f->volume, ticket);
    require(count_events(f, CBT_EVENT_ERROR) == 1);
    put(f->volume, 2, 1, 7);
    assert_code(CBT_E_INVALID, cbt_checkpoint_create(f->volume, "b", NULL));
    assert_message("ended twice");
    assert_code(CBT_E_INVALID, cbt_volume_resize(f->volume, 2 * FIXTURE_SIZE));
    assert_code(CBT_E_INVALID, cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_diff(f->volume, "a", NULL, "1 7");

    assert_ok(cbt_volume_close(f->volume));
    assert_ok(cbt_volume_open(f->store, "vda", f->devices[0], NULL, &f->volumes[0]));
    create(f->volume, "b");
    assert_diff(f->volume, "a", "b", "1 7");
    assert_blocks(f->volume, "a", 0, 8, 0);
}

/* On one CPU the counts balance, as if no write were open. */
static void no_cut_goes_through_the_writes_that_it_hides(void **state)
{
    (void)state;
    cpu_set_t before;
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET((unsigned)sched_getcpu(), &one);
    require(!sched_getaffinity(0, sizeof before, &before) &&
            !sched_setaffinity(0, sizeof one, &one));
    for (unsigned ways = 0; ways < 16; ways++) {
        struct fixture *f = fixture_new(0);
        cbt_ticket tickets[4];
        fixture_add_memory(f, FIXTURE_SIZE, 0);
        create(f->volume, "a");
        for (unsigned i = 0; i < 4; i++)
            assert_ok(cbt_write_begin(f->volume, BLOCK, 0, 0, &tickets[i]));
        for (unsigned i = 0; bit_count(ways) == 2 && i < 4; i++)
            if (ways >> i & 1)
                end_twice(f->volume, tickets[i]);
        if (bit_count(ways) == 2) {
            assert_ok(cbt_checkpoint_create(
                f->volume, "b", SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC)));
            expect_the_fault(f);
            assert_code(CBT_E_INVALID, await_event(f, CBT_EVENT_CREATED).code);
            assert_code(CBT_E_INVALID, cbt_checkpoint_create(f->volume, "b", NULL));
            assert_string_equal(checkpoint_ids(f->volume), "a");
        }
        for (unsigned i = 0; i < 4; i++)
            if (bit_count(ways) != 2 || !(ways >> i & 1))
                assert_ok(cbt_write_end(f->volume, &tickets[i]));
        require(count_events(f, CBT_EVENT_ERROR) == 0);
        fixture_free(f);
    }
    require(!sched_setaffinity(0, sizeof before, &before));
}

static struct {
    cbt_volume *volume;
    atomic_uint written;
    atomic_int trapped; /* the last call's number */
} poller;

static void note_call(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)context;
    poller.trapped = info->si_syscall;
}

/* Its heap is made first: growing that is malloc()'s call, and not the library's. */
static void *poll_under_a_filter(void *unused)
{
#define ALLOW(name)                                                                                \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1),                                         \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)), ALLOW(futex),
        ALLOW(rt_sigreturn), ALLOW(exit), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP)};
    struct sock_fprog filter = {COUNT_OF(code), code};
    void *volatile heap = malloc(100000);
    free(heap);
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
        poller.trapped = -1;
    while (!poller.trapped && poller.written < 120) {
        cbt_ticket ticket;
        /* A new tile, a new unit and a first overwrite; and then a block beside it. */
        uint64_t offset = poller.written / 2 * GIB + poller.written % 2 * BLOCK;
        if (!cbt_write_begin(poller.volume, BLOCK, offset, CBT_NOWAIT, &ticket))
            poller.written += !cbt_write_end(poller.volume, &ticket);
    }
    syscall(SYS_exit, 0);
    return unused;
}

static void poll_in_child(struct fixture *f)
{
    f->options.flags = CBT_STORE_THREADS;
    fixture_open(f);
    poller.volume = f->volume;
    require(!sigaction(
        SIGSYS, &(struct sigaction){.sa_sigaction = note_call, .sa_flags = SA_SIGINFO}, NULL));
    for (int round = 0; round < 2; round++) {
        poller.written = 0;
        join_thread(start_thread(poll_under_a_filter, NULL));
        if (poller.trapped > 0)
            fail_test("it made system call %d", poller.trapped);
        create(f->volume, round ? "b" : "a");
    }
    require(poller.trapped < 0 || volume_info_of(f->volume).intent_waits >= 60);
    fixture_close(f);
}

static void a_polling_thread_only_wakes_workers(void **state)
{
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__) || HAS_SANITIZER
    skip(); /* a sanitizer makes calls of its own */
#endif
    struct fixture *f = *state;
    fixture_add_memory(f, 64 * GIB, 0);
    fixture_close(f);
    run_in_child(poll_in_child, f);
    fixture_open(f);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(it_is_noticed_when_the_volume_falls_idle),
        cmocka_unit_test(no_cut_goes_through_the_writes_that_it_hides),
        store_test(a_polling_thread_only_wakes_workers),
    };
    return run_tests_matching(tests, argc, argv);
}
