#include "replica/jobs/lending.h"

#include "base/error.h"
#include "replica/jobs/step.h"
#include "replica/streams/target.h"

#define PAGE_FULL 1
#define ENTRY_MAX (3 * sizeof(uint64_t) + sizeof(cbt_guid) + NAME_SIZE)

struct page {
    struct encoder *answer;
    char after_name[NAME_SIZE];
    uint64_t after_commit_id;
};

static int room_for_more(const struct page *page)
{
    return page->answer->capacity - page->answer->length < ENTRY_MAX ? PAGE_FULL : 0;
}

static int put_volume(void *user, const cbt_volume_info *info)
{
    const struct page *page = user;
    if (info->checkpoints && strcmp(info->name, page->after_name) > 0)
        put_name(page->answer, info->name);
    return room_for_more(page);
}

int lend_volume_names(cbt_store *store, struct frame *frame, struct encoder *answer)
{
    struct page page = {.answer = answer};
    get_name(&frame->payload, page.after_name);
    TRY(frame_check_done(frame));
    int rc = cbt_volume_list(store, put_volume, &page);
    return rc == PAGE_FULL ? 0 : rc;
}

int lend_identity(cbt_volume *volume, struct encoder *answer)
{
    cbt_volume_info info;
    cbt_checkpoint_info last;
    cbt_guid source;
    TRY(inventory_volume(volume, &info));
    TRY(target_get_last(volume, &last, &source));
    put_guid(answer, &info.guid);
    put_guid(answer, &source);
    return 0;
}

static int put_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    const struct page *page = user;
    if (info->type == CBT_CHECKPOINT_LIGHT || !checkpoint_is_whole(info) ||
        info->commit_id <= page->after_commit_id)
        return 0;
    put_u64(page->answer, info->commit_id);
    put_u64(page->answer, info->volume_size);
    put_u64(page->answer, (uint64_t)info->created_ns);
    put_guid(page->answer, &info->guid);
    put_name(page->answer, info->id);
    return room_for_more(page);
}

int lend_checkpoint_list(cbt_volume *volume, struct frame *frame, struct encoder *answer)
{
    struct page page = {.answer = answer, .after_commit_id = get_u64(&frame->payload)};
    TRY(frame_check_done(frame));
    int rc = cbt_checkpoint_list(volume, put_checkpoint, &page);
    return rc == PAGE_FULL ? 0 : rc;
}

int loan_prepare(cbt_volume *volume, struct frame *frame, struct loan *loan)
{
    cbt_guid guid;
    get_guid(&frame->payload, &guid);
    loan->flags = get_u32(&frame->payload);
    TRY(frame_check_done(frame));
    TRY(flags_check(loan->flags, CBT_COMPRESS, "the request"));
    TRY(inventory_find(volume, &guid, &loan->checkpoint));
    if (!checkpoint_is_whole(&loan->checkpoint))
        return fail(CBT_E_NO_DATA, "that checkpoint, or its data, has gone");
    /* A stream has no way to say why it ends, so what can be known to fail does so now. */
    cbt_device *view;
    TRY(cbt_checkpoint_open_view(volume, loan->checkpoint.id, 0, &view));
    cbt_device_close(view);
    loan->type = frame->type;
    return 0;
}

int loan_deliver(cbt_volume *volume, const struct loan *loan, cbt_transport *transport)
{
    if (loan->type == FRAME_RESTORE)
        return step_lend(volume, &loan->checkpoint, transport, loan->flags);
    cbt_send_options options = {.struct_size = sizeof options, .flags = loan->flags};
    return cbt_send(volume, NULL, loan->checkpoint.id, transport, &options, NULL);
}
