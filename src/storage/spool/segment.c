#include "storage/spool/segment.h"

void wire_position(struct wire *wire, struct position *position)
{
    wire_u64(wire, &position->segment);
    wire_u32(wire, &position->slot);
}

uint32_t segment_table_size(uint32_t object_size)
{
    return (uint32_t)MAX(object_size / 32, 4096);
}

static void wire_header(struct wire *wire, void *value)
{
    struct segment_header *header = value;
    uint8_t spare[24] = {0};
    wire_position(wire, &header->previous);
    wire_position(wire, &header->durable);
    wire_bytes(wire, spare, sizeof spare);
}

static const struct document_type header_type = {"CBTSEGMT", "segment", wire_header};

void segment_encode_header(const struct segment_header *header, uint8_t bytes[SLOT_SIZE])
{
    document_encode(&header_type, header, bytes, SLOT_SIZE);
}

int segment_decode_header(struct segment_header *header, const uint8_t bytes[SLOT_SIZE],
                          const char *name)
{
    return document_decode(&header_type, header, bytes, SLOT_SIZE, name);
}

uint32_t segment_seed(const char *name)
{
    return checksum(0, name, strlen(name));
}

static void wire_slot(struct wire *wire, struct item *item, uint32_t seed)
{
    wire_bytes(wire, item->body, sizeof item->body);
    wire_u32(wire, &item->offset);
    wire_u32(wire, &item->length);
    wire_checksum(wire, seed + item->at.slot);
}

void segment_encode_slot(const struct item *item, uint32_t seed, uint8_t bytes[SLOT_SIZE])
{
    struct wire wire = wire_writer(bytes, SLOT_SIZE);
    wire_slot(&wire, (struct item *)item, seed);
}

bool segment_decode_slot(struct item *item, uint32_t seed, const uint8_t *table,
                         uint32_t object_size)
{
    uint32_t table_size = segment_table_size(object_size);
    if (item->at.slot >= table_size / SLOT_SIZE - 1)
        return false;
    struct wire wire = wire_reader(table + slot_offset(item->at.slot), SLOT_SIZE);
    wire_slot(&wire, item, seed);
    item->payload = NULL;
    return !wire.failed && item->offset >= table_size &&
           (uint64_t)item->offset + item->length <= (uint64_t)table_size + object_size;
}
