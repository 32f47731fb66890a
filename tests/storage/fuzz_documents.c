/* The small, versioned records. Whatever decodes must encode to something that decodes alike. */
#include "fuzz/fuzz.h"
#include "storage/api/recipe.h"
#include "storage/blocks/manifest.h"
#include "storage/log/record.h"

union value {
    struct recipe recipe;
    struct site_record site;
    struct manifest manifest;
    struct tlog_state state;
};

static const struct document_type *const types[] = {&recipe_type, &site_record_type, &manifest_type,
                                                    &tlog_state_type, NULL};
static union value value;
static uint8_t first[DOCUMENT_MAX], second[DOCUMENT_MAX];

static int decode(const struct document_type *type, const uint8_t *bytes, size_t length)
{
    memset(&value, 0, sizeof value);
    return document_decode(type, &value, bytes, length, "input");
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 4 || size > DOCUMENT_MAX)
        return 0;
    /* With a right checksum, mutations get past it. */
    uint8_t *input = memcpy(test_zalloc(size), data, size);
    struct wire wire = wire_writer(input, size);
    wire.used = size - 4;
    wire_checksum(&wire, 0);
    for (size_t i = 0; types[i]; i++) {
        int rc = decode(types[i], input, size);
        require(rc == 0 || rc == CBT_E_CORRUPT || rc == CBT_E_VERSION);
        if (rc)
            continue;
        require(document_encode(types[i], &value, first, sizeof first) == size);
        assert_ok(decode(types[i], first, size));
        require(document_encode(types[i], &value, second, sizeof second) == size);
        require(memcmp(first, second, size) == 0);
    }
    free(input);
    return 0;
}

static void seed(const struct document_type *type)
{
    uint8_t bytes[1024];
    size_t length = document_encode(type, &value, bytes, sizeof bytes);
    assert_ok(decode(type, bytes, length));
    fuzz_seed(bytes, length);
}

void fuzz_prepare(void)
{
    static const struct origin origin = {.kind = ORIGIN_POOL,
                                         .volume = "gold",
                                         .id = "v1",
                                         .place = {1, OBJECT_SIZE_MIN, 1, "", "pool", "/c", "u"}};
    value.recipe = (struct recipe){.kind = CBT_STORAGE_DEDUP, .block_size = 512, .origin = origin};
    seed(&recipe_type);
    value.site = (struct site_record){.place = origin.place};
    seed(&site_record_type);
    value.manifest = (struct manifest){
        .object_size = OBJECT_SIZE_MIN,
        .label = {.kind = CBT_STORAGE_PLAIN, .number = 1, .block_size = 512, .origin = origin},
        .info.id = "mon"};
    seed(&manifest_type);
    value.state = (struct tlog_state){.applied = {{2, 3}, 4, 5, 6, 7}};
    seed(&tlog_state_type);
}
