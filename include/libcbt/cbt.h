/*
 * libcbt: changed-block tracking and checkpoints for virtual disks.
 *
 * These rules hold for every call unless its own comment says otherwise.
 *
 * Errors      A call returns 0 or a negative CBT_E_* code, and then cbt_error_message() names the
 *             object and the cause. Any call can return CBT_E_INVALID (a NULL, an unknown flag, a
 *             bad struct_size), CBT_E_NO_MEMORY or CBT_E_FORKED. One that reads or writes storage
 *             can return CBT_E_IO, CBT_E_NO_SPACE or CBT_E_CORRUPT. "Errors:" lists the others.
 *             An idempotent repeat returns 0. An open that fails leaves its result as it was.
 * Threads     Any thread may make any call at any time, except that a handle must not be closed
 *             while another call is using it. Handles do not cross fork().
 * Blocking    "Waits:" says what a call can wait for. A "commit" is one metadata transaction, which
 *             costs two syncs. "Control calls" run one at a time on a volume, and wait for other
 *             volumes' commits but never for their devices. Reads, writes and queries never wait
 *             for them, except at a closed gate.
 *             A "cut" is the moment that a
 *             checkpoint names; for it, the volume's "gate" holds new writes back until the open
 *             ones have ended.
 * Durability  "Durable" means that the effect survives power loss once the call has returned 0.
 * Arguments   The handle comes first, then what is acted on, then options, then results. I/O takes
 *             (buffer, length, offset), as pwrite() does. The library copies what it keeps.
 * Structs     Set struct_size to sizeof the struct and zero the rest: zero means default, and a
 *             NULL options pointer means all defaults. A result struct needs its struct_size too.
 *             Pointers given to a callback last until it returns.
 * Names       Volume names, checkpoint ids, hold names and attribute keys are 1 to 255 bytes, any
 *             but NUL, compared exactly. Ids and hold names that start with CBT_RESERVED_PREFIX
 *             are made by replication alone. A longer name gives CBT_E_LIMIT.
 * Lists       A *_list call visits a copy with no lock held, so the callback may call the library.
 *             A callback that returns non-zero ends the list, and the call returns that value.
 */
#ifndef LIBCBT_CBT_H
#define LIBCBT_CBT_H

#include <libcbt/barrier.h>
#include <libcbt/changed.h>
#include <libcbt/checkpoint.h>
#include <libcbt/device.h>
#include <libcbt/error.h>
#include <libcbt/event.h>
#include <libcbt/hold.h>
#include <libcbt/io.h>
#include <libcbt/pool.h>
#include <libcbt/realm.h>
#include <libcbt/replica.h>
#include <libcbt/store.h>
#include <libcbt/stream.h>
#include <libcbt/transport.h>
#include <libcbt/types.h>
#include <libcbt/volume.h>

#endif
