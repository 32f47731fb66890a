#include "support/helpers.h"

#include <sys/wait.h>

int read_block(cbt_volume *volume, const char *id, uint64_t block)
{
    char buffer[BLOCK];
    return cbt_checkpoint_read(volume, id, buffer, BLOCK, block * BLOCK);
}

bool has_data(cbt_volume *volume, const char *id)
{
    return (checkpoint_info_of(volume, id).flags & CBT_CHECKPOINT_HAS_DATA) != 0;
}

bool exists(cbt_volume *volume, const char *id)
{
    int rc = cbt_checkpoint_get_info(volume, id, SIZED(cbt_checkpoint_info));
    require(rc == 0 || rc == CBT_E_NOT_FOUND);
    return rc == 0;
}

static char words[2048];

static int add_word(const char *mark, const char *id)
{
    size_t used = strlen(words);
    snprintf(words + used, sizeof words - used, "%s%s%s", used ? " " : "", mark, id);
    return 0;
}

static int add_id(void *user, const cbt_checkpoint_info *info)
{
    (void)user;
    return add_word("", info->id);
}

const char *checkpoint_ids(cbt_volume *volume)
{
    words[0] = '\0';
    assert_ok(cbt_checkpoint_list(volume, add_id, NULL));
    return words;
}

static int add_entry(void *user, const cbt_history_entry *entry)
{
    static const char *const marks[] = {[CBT_HISTORY_CREATE] = "+",
                                        [CBT_HISTORY_DELETE_DATA] = "/",
                                        [CBT_HISTORY_DELETE] = "-",
                                        [CBT_HISTORY_DATA_LOST] = "!"};
    (void)user;
    require(entry->action && entry->action < COUNT_OF(marks));
    return add_word(marks[entry->action], entry->id);
}

const char *history_of(cbt_volume *volume)
{
    words[0] = '\0';
    assert_ok(cbt_history_list(volume, add_entry, NULL));
    return words;
}

cbt_store_stats store_stats_of(const struct fixture *f)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(f->store, &stats));
    return stats;
}

cbt_pool_stats pool_stats_of(const struct fixture *f)
{
    cbt_pool_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_pool_get_stats(f->store, &stats));
    return stats;
}

void limit_pool(const struct fixture *f, uint64_t bytes)
{
    assert_ok(cbt_pool_set_settings(f->store, SIZED(cbt_pool_settings, .file_limit = bytes)));
}

unsigned count_events(const struct fixture *f, uint32_t type)
{
    cbt_event event = {.struct_size = sizeof event};
    unsigned count = 0;
    while (cbt_event_next(f->store, &event) == 0)
        count += event.type == type;
    return count;
}

pthread_t start_thread(void *(*run)(void *), void *argument)
{
    pthread_t thread;
    require(pthread_create(&thread, NULL, run, argument) == 0);
    return thread;
}

void join_thread(pthread_t thread)
{
    require(pthread_join(thread, NULL) == 0);
}

void run_in_child(void (*body)(struct fixture *), struct fixture *f)
{
    int status;
    fflush(NULL);
    pid_t child = fork();
    require(child >= 0);
    if (!child) {
        body(f);
        _exit(0);
    }
    require(waitpid(child, &status, 0) == child && status == 0);
}
