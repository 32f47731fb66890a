#include "agent/host/views.h"

#include <stdlib.h>

struct view {
    struct view *next;
    cbt_device *device;
    cbt_checkpoint_info checkpoint;
};

struct view_list {
    pthread_mutex_t lock; /* taken after the volume's */
    struct view *first;
    atomic_uint count; /* read without the lock, which is held while a view closes */
};

struct view_list *view_list_new(void)
{
    struct view_list *list = calloc(1, sizeof *list);
    if (list)
        pthread_mutex_init(&list->lock, NULL);
    return list;
}

static void remove_view(struct view_list *list, struct view **link)
{
    struct view *view = *link;
    *link = view->next;
    list->count--;
    cbt_device_close(view->device);
    free(view);
}

static struct view **find(struct view_list *list, const char *id)
{
    struct view **link = &list->first;
    while (*link && strcmp((*link)->checkpoint.id, id))
        link = &(*link)->next;
    return link;
}

static bool is_view_of(const struct view *view, const cbt_checkpoint_info *checkpoint)
{
    return view->checkpoint.commit_id == checkpoint->commit_id &&
           (checkpoint->flags & CBT_CHECKPOINT_HAS_DATA);
}

static int add_view(struct view_list *list, cbt_volume *volume,
                    const cbt_checkpoint_info *checkpoint, struct view **link)
{
    struct view *view = calloc(1, sizeof *view);
    if (!view)
        return fail_memory();
    int rc = cbt_checkpoint_open_view(volume, checkpoint->id, CBT_VIEW_WRITABLE, &view->device);
    if (rc) {
        free(view);
        return rc;
    }
    view->checkpoint = *checkpoint;
    *link = view;
    list->count++;
    return 0;
}

int view_open(struct view_list *list, cbt_volume *volume, const cbt_checkpoint_info *checkpoint,
              cbt_device **view)
{
    pthread_mutex_lock(&list->lock);
    struct view **link = find(list, checkpoint->id);
    if (*link && !is_view_of(*link, checkpoint)) {
        remove_view(list, link);
        link = find(list, checkpoint->id);
    }
    int rc = *link ? 0 : add_view(list, volume, checkpoint, link);
    if (*link)
        *view = cbt_device_retain((*link)->device);
    pthread_mutex_unlock(&list->lock);
    return rc;
}

bool view_exists(struct view_list *list, const char *id)
{
    pthread_mutex_lock(&list->lock);
    bool exists = *find(list, id);
    pthread_mutex_unlock(&list->lock);
    return exists;
}

void view_drop(struct view_list *list, const char *id)
{
    pthread_mutex_lock(&list->lock);
    struct view **link = find(list, id);
    if (*link)
        remove_view(list, link);
    pthread_mutex_unlock(&list->lock);
}

void view_list_sweep(struct view_list *list, cbt_volume *volume)
{
    pthread_mutex_lock(&list->lock);
    for (struct view **link = &list->first; *link;) {
        cbt_checkpoint_info now = {.struct_size = sizeof now};
        int rc = cbt_checkpoint_get_info(volume, (*link)->checkpoint.id, &now);
        if (rc == CBT_E_NOT_FOUND || (!rc && !is_view_of(*link, &now)))
            remove_view(list, link);
        else
            link = &(*link)->next;
    }
    pthread_mutex_unlock(&list->lock);
}

bool view_list_is_empty(struct view_list *list)
{
    return list->count == 0;
}

void view_list_clear(struct view_list *list)
{
    pthread_mutex_lock(&list->lock);
    while (list->first)
        remove_view(list, &list->first);
    pthread_mutex_unlock(&list->lock);
}

void view_list_free(struct view_list *list)
{
    pthread_mutex_destroy(&list->lock);
    free(list);
}
