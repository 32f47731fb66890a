/* The state file's record. */
#include "fuzz.h"

#include "base/codec.h"
#include "crash/harness/files.h"
#include "meta/state.h"
#include "support/fixture.h"

#include <stdlib.h>

static void seed_from(const struct fixture *f)
{
    char path[TEMP_PATH_SIZE];
    struct contents contents = file_load(temp_path(path, f->path, STATE_FILE));
    fuzz_seed(contents.bytes, contents.size);
    free(contents.bytes);
}

void fuzz_prepare(void)
{
    struct fixture *f = fixture_new(0);
    seed_from(f);
    fixture_close(f);
    seed_from(f);
    fixture_open(f);
    fixture_free(f);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t bytes[STATE_SIZE] = {0};
    struct state_record record;
    memcpy(bytes, data, MIN(size, sizeof bytes));
    if (!checksum_matches(bytes, sizeof bytes))
        assert_code(CBT_E_CORRUPT, state_decode(bytes, &record));

    /* With the checksum put right, to reach what lies behind it. */
    put_checksum(&(struct encoder){bytes, sizeof bytes, .length = sizeof bytes - 4});
    uint32_t format = load_u32(bytes + 8);
    bool ours = memcmp(bytes, "cbtstate", 8) == 0, known = format >= 1 && format <= STORE_FORMAT;
    assert_code(!ours ? CBT_E_CORRUPT : known ? 0 : CBT_E_VERSION, state_decode(bytes, &record));
    return 0;
}
