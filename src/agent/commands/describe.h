/* The rows that several reports have. */
#ifndef CBT_AGENT_DESCRIBE_H
#define CBT_AGENT_DESCRIBE_H

#include "agent/run/report.h"

void describe_checkpoint(json_t *row, const cbt_checkpoint_info *info);
void describe_hold(json_t *row, const cbt_hold_info *info);
int describe_volume(struct job *job, json_t *row, const cbt_volume_info *info);
int describe_pool(struct job *job, json_t *row);
void describe_type(json_t *row, uint32_t type);
void describe_stream(json_t *row, const cbt_stream_result *result);

#endif
