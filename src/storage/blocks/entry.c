#include "storage/blocks/entry.h"

#include <sodium.h>

#define KIND_MOVED 0x80U
#define CRC_SIZE 4

static void wire_entry(struct wire *wire, struct entry *entry)
{
    uint8_t kind = (uint8_t)(entry->kind | (entry->moved ? KIND_MOVED : 0));
    wire_u8(wire, &kind);
    entry->kind = kind & (KIND_MOVED - 1);
    entry->moved = kind & KIND_MOVED;
    wire_u32(wire, &entry->volume);
    wire_number(wire, &entry->block, BLOCK_NUMBER_BYTES);
    wire_u64(wire, &entry->commit_id);
    if (entry->kind == ENTRY_RESIZE) {
        wire_u64(wire, &entry->size);
        wire_u64(wire, &entry->template_limit);
    } else {
        wire_bytes(wire, entry->check, HASH_SIZE);
    }
}

void entry_encode(const struct entry *entry, struct item *item)
{
    struct entry copy = *entry;
    struct wire wire = wire_writer(item->body, sizeof item->body);
    memset(item->body, 0, sizeof item->body);
    wire_entry(&wire, &copy);
}

static bool decode(struct entry *entry, const struct item *item)
{
    struct wire wire = wire_reader(item->body, sizeof item->body);
    *entry = (struct entry){0};
    wire_entry(&wire, entry);
    if (entry->kind == ENTRY_PLAIN || entry->kind == ENTRY_CONTENT)
        return item->length;
    if (entry->kind == ENTRY_ZERO || entry->kind == ENTRY_RESIZE)
        return !item->length;
    return entry->kind == ENTRY_DEDUP;
}

int entry_decode(struct entry *entry, const struct item *item)
{
    if (decode(entry, item))
        return 0;
    return fail(CBT_E_CORRUPT, "record %u of segment %" PRIx64 " is not valid", item->at.slot,
                item->at.segment);
}

void entry_compute_check(uint8_t kind, const void *data, size_t length, uint8_t check[HASH_SIZE])
{
    if (kind != ENTRY_PLAIN) {
        crypto_generichash_blake2b(check, HASH_SIZE, data, length, NULL, 0);
        return;
    }
    uint32_t crc = checksum(0, data, length);
    struct wire wire = wire_writer(memset(check, 0, HASH_SIZE), HASH_SIZE);
    wire_u32(&wire, &crc);
}

void entry_tag(struct entry *entry, struct position end)
{
    struct wire wire = wire_writer(entry->check + CRC_SIZE, PLAIN_CHECK_SIZE - CRC_SIZE);
    if (entry->kind == ENTRY_PLAIN)
        wire_position(&wire, &end);
}

bool entry_matches(const struct entry *entry, const void *data, size_t length)
{
    uint8_t check[HASH_SIZE];
    entry_compute_check(entry->kind, data, length, check);
    return memcmp(check, entry->check, entry->kind == ENTRY_PLAIN ? CRC_SIZE : HASH_SIZE) == 0;
}

bool entry_item_is_intact(const struct item *item)
{
    struct entry entry;
    return decode(&entry, item) &&
           (!item->length || entry_matches(&entry, item->payload, item->length));
}

uint64_t entry_digest(const struct entry *entry)
{
    static const uint8_t key[crypto_shorthash_siphash24_KEYBYTES];
    struct entry unmoved = *entry;
    struct item item;
    uint64_t digest;
    if (entry->kind == ENTRY_NONE)
        return 0;
    unmoved.moved = false;
    entry_encode(&unmoved, &item);
    crypto_shorthash_siphash24((uint8_t *)&digest, item.body, sizeof item.body, key);
    return le64toh(digest);
}
