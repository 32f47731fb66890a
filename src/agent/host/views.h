/*
 * Writable views. A checkpoint has one, which every connection shares and which outlasts them, so
 * that one program can repair a file system in it and another can back the result up.
 */
#ifndef CBT_AGENT_VIEWS_H
#define CBT_AGENT_VIEWS_H

#include "agent/host/host.h"

struct view_list;

/* Gives a reference to the checkpoint's view, to close before the volume is released. */
int view_open(struct view_list *list, cbt_volume *volume, const cbt_checkpoint_info *checkpoint,
              cbt_device **view);

bool view_exists(struct view_list *list, const char *id);

/* Forgets the view. Clients that are connected keep it until they leave. */
void view_drop(struct view_list *list, const char *id);

/* Forgets the views whose checkpoints no longer have data. */
void view_list_sweep(struct view_list *list, cbt_volume *volume);

/* A volume has one list. */
struct view_list *view_list_new(void);
bool view_list_is_empty(struct view_list *list);
void view_list_clear(struct view_list *list);
void view_list_free(struct view_list *list);

#endif
