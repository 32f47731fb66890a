#include "storage/objects/place.h"

static bool is_sound(const struct place *place)
{
    return place->timeout_ms && place->depth && place->depth <= DEPTH_MAX &&
           st_power_of_two_in(place->object_size, OBJECT_SIZE_MIN, OBJECT_SIZE_MAX);
}

int place_import(struct place *place, const cbt_storage_location *location)
{
    cbt_storage_location given;
    memset(place, 0, sizeof *place);
    TRY(struct_read(&given, sizeof given, location, "cbt_storage_location"));
    place->timeout_ms = given.timeout_ms ? given.timeout_ms : 30000;
    place->object_size = given.object_size ? given.object_size : 4U << 20;
    place->depth = given.depth ? given.depth : 16;
    if (!is_sound(place))
        return fail(CBT_E_INVALID,
                    "the object size is %u and the depth %u; they must be a power of two from "
                    "64 KiB to 64 MiB, and at most %u",
                    place->object_size, place->depth, DEPTH_MAX);
    if (!given.pool) {
        if (given.config || given.user)
            return fail(CBT_E_INVALID, "a Ceph configuration or user needs a pool");
        return st_copy_path(place->directory, given.directory, "directory");
    }
    if (!*given.pool || given.directory)
        return fail(CBT_E_INVALID, "a RADOS location has a pool's name and no directory");
    TRY(st_copy_text(place->pool, sizeof place->pool, given.pool, "pool's name"));
    TRY(st_copy_path(place->config, given.config, "Ceph configuration's path"));
    return st_copy_text(place->user, sizeof place->user, given.user ? given.user : "admin", "user");
}

bool place_same(const struct place *a, const struct place *b)
{
    return !strcmp(a->directory, b->directory) && !strcmp(a->pool, b->pool) &&
           !strcmp(a->config, b->config) && !strcmp(a->user, b->user);
}

void wire_place(struct wire *wire, struct place *place)
{
    wire_u32(wire, &place->timeout_ms);
    wire_u32(wire, &place->object_size);
    wire_u32(wire, &place->depth);
    wire_text(wire, place->directory, sizeof place->directory);
    wire_text(wire, place->pool, sizeof place->pool);
    wire_text(wire, place->config, sizeof place->config);
    wire_text(wire, place->user, sizeof place->user);
    wire_require(wire, is_sound(place));
}

int origin_import(struct origin *origin, const cbt_storage_source *source)
{
    cbt_storage_source given;
    memset(origin, 0, sizeof *origin);
    if (!source)
        return 0;
    TRY(struct_read(&given, sizeof given, source, "cbt_storage_source"));
    TRY(flags_check(given.flags, 0, "cbt_storage_source"));
    TRY(st_copy_text(origin->volume, sizeof origin->volume, given.volume, "volume's name"));
    TRY(st_copy_text(origin->id, sizeof origin->id, given.id, "checkpoint's id"));
    origin->guid = given.guid;
    if (given.external) {
        origin->kind = ORIGIN_EXTERNAL;
        if (given.location)
            return fail(CBT_E_INVALID, "a source is external or has a location, not both");
        return st_copy_text(origin->external, ST_TEXT_SIZE, given.external, "external text");
    }
    bool by_guid = given.location && !guid_is_none(&given.guid);
    if (!*origin->volume || (!*origin->id && !by_guid))
        return fail(CBT_E_INVALID, "a source needs a volume and a checkpoint");
    origin->kind = given.location ? ORIGIN_POOL : ORIGIN_STORE;
    return given.location ? place_import(&origin->place, given.location) : 0;
}

void wire_origin(struct wire *wire, struct origin *origin)
{
    wire_u8(wire, &origin->kind);
    wire_require(wire, origin->kind <= ORIGIN_EXTERNAL);
    if (origin->kind == ORIGIN_NONE)
        return;
    wire_guid(wire, &origin->guid);
    wire_text(wire, origin->volume, sizeof origin->volume);
    wire_text(wire, origin->id, sizeof origin->id);
    wire_text(wire, origin->external, sizeof origin->external);
    if (origin->kind == ORIGIN_POOL)
        wire_place(wire, &origin->place);
}

int origin_blame(const struct origin *origin, int code)
{
    if (!code)
        return 0;
    if (!cbt_error_is_retryable(code))
        code = CBT_E_TEMPLATE;
    if (origin->kind == ORIGIN_EXTERNAL)
        return fail_within(code, "the template '%.255s' is not available", origin->external);
    return fail_within(code, "the template '%s@%s' is not available", origin->volume, origin->id);
}
