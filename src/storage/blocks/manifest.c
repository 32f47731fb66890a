#include "storage/blocks/manifest.h"

static void wire_label(struct wire *wire, struct volume_label *label)
{
    uint8_t near = label->origin_is_near;
    wire_u8(wire, &label->kind);
    wire_u32(wire, &label->number);
    wire_u32(wire, &label->block_size);
    wire_guid(wire, &label->guid);
    wire_guid(wire, &label->store);
    wire_text(wire, label->name, sizeof label->name);
    wire_origin(wire, &label->origin);
    wire_u8(wire, &near);
    if (!wire->writing)
        label->origin_is_near = near;
    wire_require(wire, label->kind == CBT_STORAGE_DEDUP || label->kind == CBT_STORAGE_PLAIN);
    wire_require(wire, label->number &&
                           st_power_of_two_in(label->block_size, BLOCK_SIZE_MIN, BLOCK_SIZE_MAX));
}

static void wire_manifest(struct wire *wire, void *value)
{
    struct manifest *manifest = value;
    wire_guid(wire, &manifest->site);
    wire_u32(wire, &manifest->object_size);
    wire_label(wire, &manifest->label);
    wire_text(wire, manifest->info.id, sizeof manifest->info.id);
    wire_guid(wire, &manifest->info.guid);
    wire_u32(wire, &manifest->info.flags);
    wire_u64(wire, &manifest->info.commit_id);
    wire_i64(wire, &manifest->info.created_ns);
    wire_u64(wire, &manifest->shape.size);
    wire_u64(wire, &manifest->shape.template_limit);
    wire_u64(wire, &manifest->shape.digest);
    wire_require(wire, st_power_of_two_in(manifest->object_size, OBJECT_SIZE_MIN, OBJECT_SIZE_MAX));
    wire_require(wire, manifest->shape.size <= INT64_MAX);
    if (wire->writing)
        return;
    manifest->info.struct_size = sizeof manifest->info;
    manifest->info.volume_size = manifest->shape.size;
    manifest->shape.volume = manifest->label.number;
}

const struct document_type manifest_type = {"CBTMANIF", "checkpoint manifest", wire_manifest};

void manifest_name(char name[OBJECT_NAME_SIZE], const struct manifest *manifest)
{
    char prefix[OBJECT_PREFIX_SIZE];
    volume_prefix(prefix, &manifest->site, &manifest->label.guid, MANIFEST_KIND);
    object_name(name, prefix, manifest->info.commit_id);
}

static int add_if_manifest(void *names, const char *name)
{
    const size_t kind_at = 2 * CBT_GUID_TEXT_SIZE;
    char copy[OBJECT_NAME_SIZE] = {0};
    size_t length = strlen(name);
    if (length != kind_at + 2 + 16 || name[kind_at] != MANIFEST_KIND)
        return 0;
    return array_append(names, sizeof copy, memcpy(copy, name, length + 1));
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(a, b);
}

int manifest_list(struct objects *objects, manifest_fn visit, void *user)
{
    struct array names = {0};
    struct manifest *manifest = malloc(sizeof *manifest);
    struct saved_error unreadable = {0};
    int rc = manifest ? objects->ops->list(objects, "", add_if_manifest, &names) : fail_memory();
    if (names.count)
        qsort(names.items, names.count, OBJECT_NAME_SIZE, compare_names);
    for (size_t i = 0; !rc && i < names.count; i++) {
        memset(manifest, 0, sizeof *manifest);
        int loaded = objects_load(objects, (char *)names.items + i * OBJECT_NAME_SIZE,
                                  &manifest_type, manifest);
        if (!loaded)
            rc = visit(user, manifest);
        else if (loaded == CBT_E_CORRUPT || loaded == CBT_E_VERSION)
            error_note(&unreadable, loaded);
        else if (loaded != CBT_E_NOT_FOUND)
            rc = loaded;
    }
    free(names.items);
    free(manifest);
    return rc ? rc : error_restore(&unreadable);
}
