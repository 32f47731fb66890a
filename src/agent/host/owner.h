/*
 * Root works on a store as the user who owns it. As itself it would not trust that user's live
 * maps, so a kill would count as a power loss, and it would leave files that the user cannot open.
 */
#ifndef CBT_AGENT_OWNER_H
#define CBT_AGENT_OWNER_H

/* Changes the effective user and the groups of the whole process, if it is root's. */
int owner_become(const char *store);

/* Takes back the real user and group. */
int owner_leave(void);

#endif
