#include "storage/api/site.h"

#include "storage/util/files.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

/* LMDB would lose commits if an index were opened twice. */
static int claim_directory(cbt_storage *storage, bool create)
{
    int fd;
    if (storage->directory_fd >= 0)
        return 0;
    if (create)
        TRY(st_make_directory(storage->directory));
    int rc = st_open(AT_FDCWD, storage->directory, O_RDONLY | O_DIRECTORY, &fd);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? fail_within(CBT_E_CORRUPT, "the storage is lost") : rc;
    if (flock(fd, LOCK_EX | LOCK_NB)) {
        rc = fail_errno(errno == EWOULDBLOCK ? EBUSY : errno, "cannot lock '%s'",
                        storage->directory);
        close(fd);
        return rc;
    }
    storage->directory_fd = fd;
    return 0;
}

static int site_free(struct site *site)
{
    int rc = blocks_close(site->blocks);
    objects_close(site->objects);
    free(site);
    return rc;
}

static int connect_site(cbt_storage *storage, struct site *site, bool create)
{
    const struct place *place = &site->record.place;
    TRY(claim_directory(storage, create));
    struct dial *dial = storage->dial;
    if (dial && dial->objects && guid_equal(&dial->site, &site->record.guid)) {
        site->objects = dial->objects;
        dial->objects = NULL;
        TRY(objects_add_staging(site->objects, storage->directory));
    } else {
        TRY(objects_open(place, storage->directory, &site->objects));
    }
    struct blocks_config config = {.objects = site->objects,
                                   .directory = storage->directory,
                                   .site = site->record.guid,
                                   .object_size = place->object_size,
                                   .depth = place->depth,
                                   .cache_size = storage->options.cache_size};
    TRY(blocks_open(&config, create, &site->blocks));
    return create ? site_record_save(storage->store, &site->record) : 0;
}

/* With a place, it creates a site there. */
static int open_site(cbt_storage *storage, const cbt_guid *guid, const struct place *place,
                     struct site **result)
{
    struct saved_error outcome = {0};
    struct site *site = calloc(1, sizeof *site);
    if (!site)
        return fail_memory();
    if (place)
        site->record = (struct site_record){*guid, *place};
    else
        error_note(&outcome, site_record_load(storage->store, guid, &site->record));
    if (!outcome.code)
        error_note(&outcome, connect_site(storage, site, place != NULL));
    if (outcome.code) {
        site_free(site);
        return error_restore(&outcome);
    }
    site->users = 1;
    site->next = storage->sites;
    *result = storage->sites = site;
    return 0;
}

static struct site *find_open(cbt_storage *storage, const cbt_guid *guid)
{
    struct site *site = storage->sites;
    while (site && !guid_equal(&site->record.guid, guid))
        site = site->next;
    return site;
}

int site_dial(cbt_storage *storage, const char *volume, struct dial *dial)
{
    struct recipe recipe;
    struct site_record record;
    /* The opening itself reports what is wrong with these. */
    if (recipe_load(storage->store, volume, &recipe) || !recipe_has_site(&recipe) ||
        site_record_load(storage->store, &recipe.site, &record) || !*record.place.pool)
        return 0;
    pthread_mutex_lock(&storage->lock);
    bool open = find_open(storage, &recipe.site);
    pthread_mutex_unlock(&storage->lock);
    dial->site = recipe.site;
    return open ? 0 : objects_open(&record.place, NULL, &dial->objects);
}

int site_acquire(cbt_storage *storage, const cbt_guid *guid, struct site **site)
{
    *site = find_open(storage, guid);
    if (!*site)
        return open_site(storage, guid, NULL, site);
    (*site)->users++;
    return 0;
}

int site_acquire_at(cbt_storage *storage, const struct place *place, struct site **site)
{
    struct array guids = {0};
    struct site_record record;
    bool found = false;
    int rc = site_record_list(storage->store, &guids);
    for (size_t i = 0; !rc && !found && i < guids.count; i++) {
        rc = site_record_load(storage->store, (cbt_guid *)guids.items + i, &record);
        found = !rc && place_same(&record.place, place);
    }
    free(guids.items);
    TRY(rc);
    if (found)
        return site_acquire(storage, &record.guid, site);
    TRY(guid_generate(&record.guid));
    return open_site(storage, &record.guid, place, site);
}

int site_release(cbt_storage *storage, struct site *site)
{
    if (!site || --site->users)
        return 0;
    struct site **link = &storage->sites;
    while (*link != site)
        link = &(*link)->next;
    *link = site->next;
    return site_free(site);
}
