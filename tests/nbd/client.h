/* An NBD client that can send anything, and that checks each reply against the specification. */
#ifndef TESTS_NBD_CLIENT_H
#define TESTS_NBD_CLIENT_H

#include "support/fixture.h"

/* Spelled again from the specification, so that a wrong number in the server shows. */
enum {
    OPT_EXPORT_NAME = 1,
    OPT_ABORT,
    OPT_LIST,
    OPT_STARTTLS = 5,
    OPT_INFO,
    OPT_GO,
    OPT_STRUCTURED,
    OPT_LIST_META,
    OPT_SET_META,
    OPT_EXTENDED_HEADERS
};
#define REP_ACK 1U
#define REP_ERROR(n) (0x80000000U + (n))
#define REP_UNSUPPORTED REP_ERROR(1)
#define REP_POLICY REP_ERROR(2)
#define REP_INVALID REP_ERROR(3)
#define REP_UNKNOWN REP_ERROR(6)
#define REP_TOO_BIG REP_ERROR(9)
enum { CMD_READ, CMD_WRITE, CMD_DISC, CMD_FLUSH, CMD_TRIM, CMD_CACHE, CMD_ZERO, CMD_STATUS };
enum { FLAG_FUA = 1, FLAG_DF = 4, FLAG_ONE = 8 };
enum { ERROR_PERM = 1, ERROR_IO = 5, ERROR_INVALID = 22, ERROR_OVERFLOW = 75 };

#define ALLOCATION "base:allocation"
#define BITMAP(name) "qemu:dirty-bitmap:" name
#define QUERIES(...) ((const char *const[]){__VA_ARGS__, NULL})

/* Bytes on their way out. Zeroed is empty. */
void bytes_put(struct array *bytes, uint64_t value, size_t size);
void bytes_put_data(struct array *bytes, const void *data, size_t length);
void bytes_put_string(struct array *bytes, const char *text);
/* These append a whole option or request. `queries` may be NULL. */
void bytes_put_option(struct array *bytes, uint32_t option, const void *data, size_t length);
void bytes_put_go(struct array *bytes, uint32_t option, const char *name);
void bytes_put_meta(struct array *bytes, uint32_t option, const char *name,
                    const char *const *queries);

struct command {
    uint16_t type, flags;
    uint64_t cookie, offset;
    uint32_t length;
};
void bytes_put_command(struct array *bytes, struct command command);

enum { CLIENT_CONTEXTS = 4 };

struct client {
    int fd;
    bool structured;
    struct array out; /* what client_send() sends */

    /* From the last option. */
    char names[8192]; /* of exports or contexts, each followed by a space */
    char message[4097];
    uint64_t size;
    uint16_t flags;
    uint32_t block_sizes[3];
    size_t context_count;
    uint32_t context_ids[CLIENT_CONTEXTS];

    /* From the last reply. */
    uint64_t cookie;
    uint64_t hole_bytes;
    size_t content_chunks;
    struct array maps[CLIENT_CONTEXTS]; /* of uint32_t: length, status, length... */
};

/* Takes over a connected socket, and reads the greeting. False if the server hung up instead. */
bool client_greet(struct client *client, int fd, uint32_t flags);
void client_leave(struct client *client);
void client_send(struct client *client);
/* False at the end of the input. */
bool client_receive(struct client *client, void *buffer, size_t length);
bool client_is_closed(struct client *client);

/* These send what is queued too, and return the type of the option's last reply. */
uint32_t client_await_option(struct client *client, uint32_t option);
uint32_t client_option(struct client *client, uint32_t option, const void *data, size_t length);
uint32_t client_go(struct client *client, uint32_t option, const char *name);
uint32_t client_meta(struct client *client, uint32_t option, const char *name,
                     const char *const *queries);

/* Reads one whole reply, which no other may interrupt, and returns its error. */
uint32_t client_await(struct client *client, struct command command, void *buffer);
uint32_t client_ask(struct client *client, struct command command, void *buffer);

/* A context's last map as "length:status ...". It lasts until the next call. */
const char *client_map(const struct client *client, size_t context);

#endif
