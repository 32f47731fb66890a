#include "storage/util/trouble.h"

int trouble_note(struct trouble *trouble, enum activity activity, int code)
{
    if (!code && !trouble->failing[activity])
        return 0;
    pthread_mutex_lock(&trouble->lock);
    error_save(&trouble->last[activity], code);
    trouble->failing[activity] = code != 0;
    pthread_mutex_unlock(&trouble->lock);
    return code;
}

int trouble_check(struct trouble *trouble)
{
    static const char *const names[] = {"read", "write", "flush"};
    for (size_t i = 0; i < ACTIVITIES; i++) {
        pthread_mutex_lock(&trouble->lock);
        int rc = error_restore(&trouble->last[i]);
        pthread_mutex_unlock(&trouble->lock);
        if (rc)
            return fail_within(rc, "its last %s failed", names[i]);
    }
    return 0;
}
