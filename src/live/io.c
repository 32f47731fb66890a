#include "live/io.h"

#include "base/error.h"
#include "base/os.h"
#include "device/io.h"
#include "live/cut.h"
#include "live/parking.h"
#include "live/prepare.h"

#include <stdlib.h>

/* Beside the public flags: the write is a transfer's own. */
#define WRITE_TRANSFER 0x80000000U
#define GATE_POLL_MS 50

enum { TICKET_VOLUME, TICKET_SHARD, TICKET_TOKEN };

static inline void issue(cbt_volume *volume, struct gate_pass pass, cbt_ticket *ticket)
{
    *ticket = (cbt_ticket){atomic_load_explicit(&live(volume)->commit_id, memory_order_relaxed),
                           {[TICKET_VOLUME] = (uintptr_t)volume,
                            [TICKET_SHARD] = pass.shard,
                            [TICKET_TOKEN] = pass.token}};
}

static int check_write(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags)
{
    TRY(volume_check_refusal(volume, flags & WRITE_TRANSFER ? ~REFUSE_UNFINISHED : ~0U));
    TRY(range_check(length, offset, volume_size(volume)));
    return length ? volume_check_thawed(volume) : 0;
}

/* Inside the gate. */
static int admit(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags)
{
    TRY(check_write(volume, length, offset, flags));
    if (!length)
        return 0;
    struct run blocks = volume_blocks(volume, length, offset);
    TRY(flags & CBT_NOWAIT ? parking_admit(volume, blocks)
                           : volume_prepare(volume, &blocks, 1, !(flags & WRITE_TRANSFER)));
    /* Last, because a mark tells later writers that the old data is safe. */
    return tracker_mark(volume_tracker(volume), blocks);
}

static int enter(cbt_volume *volume, uint32_t flags, struct gate_pass *pass)
{
    struct gate *gate = volume_gate(volume);
    while (!gate_enter(gate, pass)) {
        if (!(flags & CBT_NOWAIT)) {
            cut_nudge(volume);
            gate_await_open(gate, deadline_after(GATE_POLL_MS));
        } else if (gate_request_event(gate)) {
            return fail(CBT_E_AGAIN, "the write must wait for a cut");
        }
    }
    return 0;
}

__attribute__((noinline)) static int begin_inside(cbt_volume *volume, uint64_t length,
                                                  uint64_t offset, uint32_t flags,
                                                  struct gate_pass pass, cbt_ticket *ticket)
{
    int rc = admit(volume, length, offset, flags);
    if (!rc) {
        issue(volume, pass, ticket);
        return 0;
    }
    *ticket = (cbt_ticket){0};
    gate_cancel(volume_gate(volume), pass);
    /* A host retries many of these, so the message is one that costs no formatting. */
    return rc == CBT_E_AGAIN ? cbt_error_set(rc, "the write must wait for background work")
                             : volume_result(volume, rc);
}

__attribute__((noinline)) static int begin_outside(cbt_volume *volume, uint64_t length,
                                                   uint64_t offset, uint32_t flags,
                                                   cbt_ticket *ticket)
{
    struct gate_pass pass = {0, 0};
    *ticket = (cbt_ticket){0};
    TRY(volume_check(volume));
    TRY(volume_result(volume, enter(volume, flags, &pass)));
    return begin_inside(volume, length, offset, flags, pass, ticket);
}

/* The usual write takes no lock, makes no system call and allocates nothing. */
static ALWAYS_INLINE int begin(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags,
                               cbt_ticket *ticket)
{
    struct gate_pass pass;
    if (UNLIKELY(!volume || !*volume->alive || !gate_enter(volume_gate(volume), &pass)))
        return begin_outside(volume, length, offset, flags, ticket);
    uint64_t size = atomic_load_explicit(&live(volume)->size, memory_order_relaxed);
    enum mark_result result = MARK_NOT_DONE;
    if (LIKELY(!volume_refusal(volume) && offset < size && length - 1 < size - offset))
        result = tracker_try_mark(volume_tracker(volume), offset >> volume->block_shift,
                                  (offset + length - 1) >> volume->block_shift,
                                  !volume_is_guarded(volume));
    if (LIKELY(result == MARK_DONE)) {
        issue(volume, pass, ticket);
        return 0;
    }
    /* Once marked, the write cannot be turned away, or the diff would not be exact. */
    return begin_inside(volume, length, offset,
                        result == MARK_UNCOVERED ? flags & ~CBT_NOWAIT : flags, pass, ticket);
}

static inline void end(cbt_volume *volume, cbt_ticket *ticket)
{
    ticket->opaque[TICKET_VOLUME] = 0;
    gate_leave(volume_gate(volume),
               (struct gate_pass){ticket->opaque[TICKET_SHARD], ticket->opaque[TICKET_TOKEN]});
}

int cbt_write_begin(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags,
                    cbt_ticket *ticket)
{
    if (UNLIKELY(!ticket || flags & ~CBT_NOWAIT))
        return ticket ? flags_check(flags, CBT_NOWAIT, __func__) : fail_null();
    return begin(volume, length, offset, flags, ticket);
}

int cbt_write_end(cbt_volume *volume, cbt_ticket *ticket)
{
    if (UNLIKELY(!volume || !ticket || !*volume->alive ||
                 ticket->opaque[TICKET_VOLUME] != (uintptr_t)volume)) {
        TRY(volume_check(volume));
        return volume_result(volume, fail(CBT_E_INVALID, "the ticket is not an open write of it"));
    }
    end(volume, ticket);
    return 0;
}

/* Its barriers last until the write ends. */
static cbt_context volume_write_context(cbt_volume *volume)
{
    cbt_context context = {.struct_size = sizeof context, .commit_id = volume_commit_id(volume)};
    barriers_borrow(volume_barriers(volume), &context);
    return context;
}

static int total_length(const struct iovec *vectors, uint32_t count, uint64_t *length)
{
    *length = 0;
    if (!vectors && count)
        return fail(CBT_E_INVALID, "the vectors are NULL");
    for (uint32_t i = 0; i < count; i++) {
        if (!vectors[i].iov_base && vectors[i].iov_len)
            return fail(CBT_E_INVALID, "a buffer is NULL");
        if (__builtin_add_overflow(*length, vectors[i].iov_len, length))
            return fail(CBT_E_RANGE, "the vectors' lengths overflow");
    }
    return 0;
}

/* A flush that stands in for FUA comes after the end, so that a cut never waits for a sync. */
static int finish(cbt_volume *volume, cbt_ticket *ticket, uint32_t flags, int rc)
{
    cbt_device *device = volume_device(volume);
    end(volume, ticket);
    if (!rc && (flags & CBT_FUA & ~device_native_flags(device, flags)))
        rc = cbt_device_flush(device);
    return volume_result(volume, rc);
}

static int write_vectors(cbt_volume *volume, const struct iovec *vectors, uint32_t count,
                         uint64_t offset, uint32_t flags)
{
    cbt_ticket ticket;
    uint64_t length;
    TRY(total_length(vectors, count, &length));
    TRY(begin(volume, length, offset, flags, &ticket));
    cbt_context context = volume_write_context(volume);
    int rc = device_writev(volume_device(volume), vectors, count, offset,
                           device_native_flags(volume_device(volume), flags), &context);
    return finish(volume, &ticket, flags, rc);
}

static int vector_of(const void *buffer, uint64_t length, struct iovec *vector)
{
    *vector = (struct iovec){(void *)buffer, (size_t)length};
    return vector->iov_len == length ? 0 : fail(CBT_E_RANGE, "no buffer is that long");
}

int cbt_writev(cbt_volume *volume, const struct iovec *vectors, uint32_t count, uint64_t offset,
               uint32_t flags)
{
    TRY(flags_check(flags, CBT_FUA | CBT_NOWAIT, "a write"));
    return write_vectors(volume, vectors, count, offset, flags);
}

int cbt_write(cbt_volume *volume, const void *buffer, uint64_t length, uint64_t offset,
              uint32_t flags)
{
    struct iovec vector;
    TRY(vector_of(buffer, length, &vector));
    return cbt_writev(volume, &vector, 1, offset, flags);
}

static int clear(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags,
                 int (*operation)(cbt_device *, uint64_t, uint64_t, uint32_t, const cbt_context *))
{
    cbt_ticket ticket;
    TRY(begin(volume, length, offset, flags, &ticket));
    cbt_context context = volume_write_context(volume);
    return finish(volume, &ticket, flags,
                  operation(volume_device(volume), length, offset,
                            device_native_flags(volume_device(volume), flags), &context));
}

int cbt_zero(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags)
{
    TRY(flags_check(flags, CBT_FUA | CBT_NOWAIT | CBT_UNMAP, __func__));
    return clear(volume, length, offset, flags, device_zero);
}

int cbt_discard(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags)
{
    TRY(flags_check(flags, CBT_FUA | CBT_NOWAIT, __func__));
    return clear(volume, length, offset, flags, device_discard);
}

int cbt_flush(cbt_volume *volume)
{
    TRY(volume_check(volume));
    int rc = volume_check_refusal(volume, ~REFUSE_WRITES);
    return volume_result(volume, rc ? rc : cbt_device_flush(volume_device(volume)));
}

static int read_vectors(cbt_volume *volume, const struct iovec *vectors, uint32_t count,
                        uint64_t offset, unsigned refusals)
{
    uint64_t length;
    TRY(total_length(vectors, count, &length));
    TRY(volume_check_refusal(volume, refusals));
    TRY(range_check(length, offset, volume_size(volume)));
    return device_readv(volume_device(volume), vectors, count, offset);
}

int cbt_readv(cbt_volume *volume, const struct iovec *vectors, uint32_t count, uint64_t offset)
{
    TRY(volume_check(volume));
    return volume_result(volume, read_vectors(volume, vectors, count, offset, ~REFUSE_WRITES));
}

int cbt_read(cbt_volume *volume, void *buffer, uint64_t length, uint64_t offset)
{
    struct iovec vector;
    TRY(vector_of(buffer, length, &vector));
    return cbt_readv(volume, &vector, 1, offset);
}

int transfer_read(cbt_volume *volume, void *buffer, uint64_t length, uint64_t offset)
{
    struct iovec vector;
    TRY(vector_of(buffer, length, &vector));
    return volume_result(volume, read_vectors(volume, &vector, 1, offset, REFUSE_NO_DEVICE));
}

int transfer_write(cbt_volume *volume, const void *buffer, uint64_t length, uint64_t offset)
{
    struct iovec vector;
    TRY(vector_of(buffer, length, &vector));
    return write_vectors(volume, &vector, 1, offset, WRITE_TRANSFER);
}

int transfer_zero(cbt_volume *volume, uint64_t length, uint64_t offset)
{
    return clear(volume, length, offset, CBT_UNMAP | WRITE_TRANSFER, device_zero);
}

static int prepare_extents(cbt_volume *volume, const cbt_extent *extents, uint32_t count,
                           struct run *runs)
{
    size_t merged = 0;
    for (uint32_t i = 0; i < count; i++) {
        TRY(check_write(volume, extents[i].length, extents[i].offset, WRITE_TRANSFER));
        struct run run = volume_blocks(volume, extents[i].length, extents[i].offset);
        if (!extents[i].length)
            continue;
        if (merged && run.start < runs[merged - 1].start)
            return fail(CBT_E_INVALID, "the extents do not ascend");
        if (merged && run.start <= runs[merged - 1].end)
            runs[merged - 1].end = MAX(runs[merged - 1].end, run.end);
        else
            runs[merged++] = run;
    }
    return volume_prepare(volume, runs, merged, false);
}

int transfer_prepare(cbt_volume *volume, const cbt_extent *extents, uint32_t count)
{
    struct gate_pass pass = {0, 0};
    struct run *runs = calloc((size_t)count + 1, sizeof *runs);
    int rc = runs ? enter(volume, 0, &pass) : fail_memory();
    if (!rc) {
        rc = prepare_extents(volume, extents, count, runs);
        gate_cancel(volume_gate(volume), pass);
    }
    free(runs);
    return volume_result(volume, rc);
}
