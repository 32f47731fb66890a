/* Deciding which calls fail, wait or die. */
#include "record.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#define POLL_US 200U

int sim_arm(struct sim *sim, struct sim_fault fault)
{
    fault.kinds = fault.kinds ? fault.kinds : SIM_CHANGES;
    fault.count = fault.count ? fault.count : 1;
    fault.error = fault.error ? fault.error : EIO;
    pthread_mutex_lock(&sim->lock);
    int slot = 0;
    while (slot < FAULTS_MAX && sim->faults[slot].active)
        slot++;
    if (slot == FAULTS_MAX)
        sim_die("too many faults under", sim->root);
    sim->faults[slot] = (struct armed){.fault = fault, .active = true, .serial = ++sim->serial};
    pthread_mutex_unlock(&sim->lock);
    return slot;
}

uint64_t sim_hits(struct sim *sim, int fault)
{
    pthread_mutex_lock(&sim->lock);
    uint64_t hits = sim->faults[fault].hits;
    pthread_mutex_unlock(&sim->lock);
    return hits;
}

uint64_t sim_disarm(struct sim *sim, int fault)
{
    pthread_mutex_lock(&sim->lock);
    sim->faults[fault].active = false;
    pthread_mutex_unlock(&sim->lock);
    return sim_hits(sim, fault);
}

bool sim_wait_hit(struct sim *sim, int fault, unsigned timeout_ms)
{
    for (uint64_t waited = 0; waited < timeout_ms * UINT64_C(1000); waited += POLL_US) {
        if (sim_hits(sim, fault))
            return true;
        usleep(POLL_US);
    }
    return sim_hits(sim, fault) > 0;
}

bool sim_ends_with(const char *text, const char *suffix)
{
    size_t length = strlen(text), tail = strlen(suffix);
    return tail <= length && strcmp(text + length - tail, suffix) == 0;
}

static bool strikes(struct armed *armed, unsigned kind, const char *path)
{
    const struct sim_fault *fault = &armed->fault;
    if (!armed->active || !(fault->kinds & kind) ||
        (fault->suffix && !sim_ends_with(path, fault->suffix)))
        return false;
    if (armed->seen++ < fault->skip || armed->hits == fault->count)
        return false;
    armed->hits++;
    return true;
}

static void sleep_unlocked(struct sim *sim, unsigned microseconds)
{
    pthread_mutex_unlock(&sim->lock);
    usleep(microseconds);
    pthread_mutex_lock(&sim->lock);
}

struct verdict sim_judge(struct sim *sim, unsigned kind, const char *path)
{
    struct verdict verdict = {0};
    for (struct armed *armed = sim->faults; armed < sim->faults + FAULTS_MAX; armed++) {
        if (!strikes(armed, kind, path))
            continue;
        switch (armed->fault.action) {
        case SIM_COUNT:
            break;
        case SIM_FAIL:
        case SIM_FAIL_LATE:
        case SIM_FAIL_KILL:
            verdict.error = armed->fault.error;
            verdict.late = armed->fault.action != SIM_FAIL;
            verdict.fatal = armed->fault.action == SIM_FAIL_KILL;
            break;
        case SIM_SHORT:
            if (kind & (SIM_READ | SIM_WRITE) && armed->hits % 2)
                verdict.error = EINTR;
            verdict.shorten = true;
            break;
        case SIM_HOLD:
            for (uint64_t serial = armed->serial; armed->active && armed->serial == serial;)
                sleep_unlocked(sim, POLL_US);
            break;
        case SIM_DELAY:
            sleep_unlocked(sim, armed->fault.delay_us);
            break;
        case SIM_KILL:
            sim->killed = true;
            raise(SIGKILL);
        }
    }
    return verdict;
}
