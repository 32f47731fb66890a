#include "storage/log/record.h"

#define LAG_BYTES 6
#define LAG_DIGITS 42

/* How far the clock was behind the record's time: a shift, then digits that are rounded up. */
static void wire_lag(struct wire *wire, cbt_log_record *info)
{
    uint64_t lag = (uint64_t)info->time_ns - (uint64_t)info->clock_ns;
    unsigned shift = 0;
    while (units_for(lag, shift) >= BIT(LAG_DIGITS))
        shift++;
    uint64_t packed = (uint64_t)shift << LAG_DIGITS | units_for(lag, shift);
    wire_number(wire, &packed, LAG_BYTES);
    lag = (packed & (BIT(LAG_DIGITS) - 1)) << (packed >> LAG_DIGITS);
    info->clock_ns = (int64_t)((uint64_t)info->time_ns - lag);
}

static void wire_record(struct wire *wire, struct tlog_record *record)
{
    uint8_t type = (uint8_t)record->info.type, unmap = record->unmap;
    wire_u8(wire, &type);
    wire_u8(wire, &unmap);
    record->info.type = type;
    record->unmap = unmap;
    wire_u64(wire, &record->info.sequence);
    wire_i64(wire, &record->info.time_ns);
    wire_u64(wire, &record->info.commit_id);
    wire_u64(wire, &record->info.offset);
    wire_u64(wire, &record->info.length);
    wire_u32(wire, &record->crc);
    wire_lag(wire, &record->info);
}

void tlog_record_encode(const struct tlog_record *record, struct item *item)
{
    struct tlog_record copy = *record;
    *item = (struct item){.payload = record->payload};
    struct wire wire = wire_writer(item->body, sizeof item->body);
    wire_record(&wire, &copy);
    if (record->info.type == CBT_LOG_WRITE)
        item->length = (uint32_t)record->info.length;
}

static bool decode(struct tlog_record *record, const struct item *item)
{
    struct wire wire = wire_reader(item->body, sizeof item->body);
    const cbt_log_record *info = &record->info;
    *record = (struct tlog_record){.info.struct_size = sizeof *info, .payload = item->payload};
    wire_record(&wire, record);
    return info->type >= CBT_LOG_WRITE && info->type <= CBT_LOG_RESIZE &&
           item->length == (info->type == CBT_LOG_WRITE ? info->length : 0) &&
           info->length <= UINT64_MAX - info->offset;
}

int tlog_record_decode(struct tlog_record *record, const struct item *item)
{
    if (decode(record, item))
        return 0;
    return fail(CBT_E_CORRUPT, "record %u of log segment %" PRIx64 " is not valid", item->at.slot,
                item->at.segment);
}

bool tlog_item_is_intact(const struct item *item)
{
    struct tlog_record record;
    return decode(&record, item) && record.crc == checksum(0, item->payload, item->length);
}

static void wire_mark(struct wire *wire, struct tlog_mark *mark)
{
    wire_position(wire, &mark->position);
    wire_u64(wire, &mark->sequence);
    wire_u64(wire, &mark->commit_id);
    wire_i64(wire, &mark->time_ns);
    if (!wire->writing)
        mark->clock_ns = mark->time_ns;
}

static void wire_state(struct wire *wire, void *value)
{
    struct tlog_state *state = value;
    wire_mark(wire, &state->trimmed);
    wire_mark(wire, &state->applied);
    wire_u64(wire, &state->size);
    wire_require(wire, !position_before(state->applied.position, state->trimmed.position));
}

const struct document_type tlog_state_type = {"CBTLOGST", "log state", wire_state};

int tlog_mark_advance(struct tlog_mark *mark, const struct tlog_record *record, struct position at)
{
    const cbt_log_record *info = &record->info;
    if (info->sequence != mark->sequence + 1)
        return fail(CBT_E_CORRUPT, "the log has lost record %" PRIu64, mark->sequence + 1);
    at.slot++;
    *mark = (struct tlog_mark){at, info->sequence, info->commit_id, info->time_ns, info->clock_ns};
    return 0;
}
