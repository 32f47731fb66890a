/*
 * The state file: one sector, rewritten in place, that says what the database cannot. It seals a
 * closed database, and takes the losses that must be durable when no commit is possible.
 */
#ifndef CBT_META_STATE_H
#define CBT_META_STATE_H

#include "base/events.h"

#define STATE_FILE "state"
#define STATE_SIZE 512
#define STORE_FORMAT 2U

struct state_record {
    cbt_guid store;
    bool sealed;
    bool intent_lost;           /* some open volume's writes may lie outside its intent */
    uint64_t data_lost_through; /* no copy-on-write checkpoint at or below this id has data */
    uint64_t meta_length;       /* exact if sealed, else the least */
    uint32_t meta_checksum;     /* if sealed */
};

int state_decode(const uint8_t bytes[STATE_SIZE], struct state_record *record);

struct state;

/* Writes and syncs a new, sealed file for the database that is in the directory. */
int state_create(int directory, const cbt_guid *store);

/* Reads the file and checks the database against it, writing nothing. */
int state_open(int directory, struct events *events, struct state **state);
void state_close(struct state *state);

struct state_record state_get(struct state *state);
bool state_intent_is_lost(struct state *state);

/* Each of these is durable when it returns 0. The lock they take is a leaf. */
int state_unseal(struct state *state);
int state_lose_data(struct state *state, uint64_t through);

/*
 * After a failed sync the page cache can show bytes that the disk lacks. So if a commit has failed
 * (`suspect`), or an earlier run did not seal, the database is written out again as it is read.
 */
int state_seal(struct state *state, bool suspect);

/* Counted: the flag is cleared when each loss has been taken back. */
int state_lose_intent(struct state *state, int cause);
void state_regain_intent(struct state *state);

/* For recovery, when it finds that an earlier run's intent cannot be read. */
int state_doubt_intent(struct state *state);

/* Clears an earlier run's flag, once recovery has acted on it. */
void state_recovered(struct state *state);

#endif
