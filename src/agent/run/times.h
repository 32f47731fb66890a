/* Moments, as people type them and as programs print them. */
#ifndef CBT_AGENT_TIMES_H
#define CBT_AGENT_TIMES_H

#include "agent/host/text.h"

/*
 * Reads ISO 8601, what date(1), mail, git and systemd print, @SECONDS or "now", as nanoseconds
 * since the epoch. The zone must be given. A zone's abbreviation is first tried as the process's
 * own.
 */
int time_parse(const char *text, int64_t *ns);

#endif
