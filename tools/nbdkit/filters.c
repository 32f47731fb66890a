#include "filters.h"

#include "agent/host/text.h"

#include <link.h>
#include <stdio.h>

static int check_object(struct dl_phdr_info *object, size_t size, void *unused)
{
    static const char *const mixers[] = {"cache",      "cacheextents", "cow",
                                         "extentlist", "gzip",         "tar"};
    (void)size, (void)unused;
    for (size_t i = 0; i < COUNT_OF(mixers); i++) {
        char file[64];
        snprintf(file, sizeof file, "nbdkit-%s-filter.so", mixers[i]);
        if (!strcmp(basename(object->dlpi_name), file))
            return fail(CBT_E_UNSUPPORTED,
                        "the %s filter keeps one state for all exports, so it would mix up "
                        "volumes, checkpoints and diffs: leave it out, or put it on a second "
                        "nbdkit that reaches one export through nbdkit-nbd-plugin",
                        mixers[i]);
    }
    return 0;
}

int filters_check(void)
{
    return dl_iterate_phdr(check_object, NULL);
}
