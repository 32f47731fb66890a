#include "client.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

void bytes_put_data(struct array *bytes, const void *data, size_t length)
{
    assert_ok(array_reserve(bytes, 1, length + 1));
    if (length)
        memcpy((uint8_t *)bytes->items + bytes->count, data, length);
    bytes->count += length;
}

void bytes_put(struct array *bytes, uint64_t value, size_t size)
{
    while (size--)
        bytes_put_data(bytes, &(uint8_t){(uint8_t)(value >> 8 * size)}, 1);
}

void bytes_put_string(struct array *bytes, const char *text)
{
    bytes_put(bytes, strlen(text), 4);
    bytes_put_data(bytes, text, strlen(text));
}

void bytes_put_option(struct array *bytes, uint32_t option, const void *data, size_t length)
{
    bytes_put_data(bytes, "IHAVEOPT", 8);
    bytes_put(bytes, option, 4);
    bytes_put(bytes, length, 4);
    bytes_put_data(bytes, data, length);
}

void bytes_put_go(struct array *bytes, uint32_t option, const char *name)
{
    struct array data = {0};
    bytes_put_string(&data, name);
    bytes_put(&data, 3, 2);
    bytes_put(&data, 0x000300020063, 6); /* sizes, a description, and something unknown */
    bytes_put_option(bytes, option, data.items, data.count);
    array_free(&data);
}

void bytes_put_meta(struct array *bytes, uint32_t option, const char *name,
                    const char *const *queries)
{
    struct array data = {0};
    size_t count = 0;
    while (queries && queries[count])
        count++;
    bytes_put_string(&data, name);
    bytes_put(&data, count, 4);
    for (size_t i = 0; i < count; i++)
        bytes_put_string(&data, queries[i]);
    bytes_put_option(bytes, option, data.items, data.count);
    array_free(&data);
}

void bytes_put_command(struct array *bytes, struct command command)
{
    bytes_put(bytes, 0x25609513, 4);
    bytes_put(bytes, command.flags, 2);
    bytes_put(bytes, command.type, 2);
    bytes_put(bytes, command.cookie, 8);
    bytes_put(bytes, command.offset, 8);
    bytes_put(bytes, command.length, 4);
}

void client_send(struct client *client)
{
    for (size_t done = 0; done < client->out.count;) {
        ssize_t sent = send(client->fd, (uint8_t *)client->out.items + done,
                            client->out.count - done, MSG_NOSIGNAL);
        require(sent > 0);
        done += (size_t)sent;
    }
    client->out.count = 0;
}

bool client_receive(struct client *client, void *buffer, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t got = recv(client->fd, (uint8_t *)buffer + done, length - done, 0);
        require(got >= 0 || errno == ECONNRESET);
        if (got <= 0)
            return false;
        done += (size_t)got;
    }
    return true;
}

bool client_is_closed(struct client *client)
{
    client_send(client);
    return !client_receive(client, &(uint8_t){0}, 1);
}

static uint64_t take(struct client *client, size_t size)
{
    uint8_t bytes[8] = {0};
    uint64_t value = 0;
    require(client_receive(client, bytes, size));
    for (size_t i = 0; i < size; i++)
        value = value << 8 | bytes[i];
    return value;
}

static void take_text(struct client *client, char *text, size_t length)
{
    require(length <= 4096 && client_receive(client, text, length));
    text[length] = 0;
    require(strlen(text) == length);
}

bool client_greet(struct client *client, int fd, uint32_t flags)
{
    char greeting[18];
    *client = (struct client){.fd = fd};
    if (!client_receive(client, greeting, sizeof greeting))
        return false;
    require(!memcmp(greeting, "NBDMAGICIHAVEOPT\0\3", sizeof greeting));
    bytes_put(&client->out, flags, 4);
    return true;
}

void client_leave(struct client *client)
{
    close(client->fd);
    array_free(&client->out);
    for (size_t i = 0; i < CLIENT_CONTEXTS; i++)
        array_free(&client->maps[i]);
}

static void take_name(struct client *client, size_t length)
{
    char name[4097];
    size_t used = strlen(client->names);
    take_text(client, name, length);
    require(used + length + 2 <= sizeof client->names);
    snprintf(client->names + used, sizeof client->names - used, "%s ", name);
}

static void take_info(struct client *client, size_t length)
{
    uint64_t type = take(client, 2);
    require(length == (type == 0 ? 12 : type == 3 ? 14 : length));
    if (type == 0) {
        client->size = take(client, 8);
        client->flags = (uint16_t)take(client, 2);
    } else if (type == 3) {
        for (size_t i = 0; i < 3; i++)
            client->block_sizes[i] = (uint32_t)take(client, 4);
    } else {
        take_name(client, length - 2);
    }
}

uint32_t client_await_option(struct client *client, uint32_t option)
{
    client_send(client);
    *client->names = *client->message = 0;
    if (option == OPT_SET_META)
        client->context_count = 0;
    for (;;) {
        require(take(client, 8) == 0x3e889045565a9 && take(client, 4) == option);
        uint32_t type = (uint32_t)take(client, 4);
        size_t length = take(client, 4);
        if (type == REP_ACK || type > REP_ERROR(0)) {
            require(type == REP_ACK ? !length : length > 0);
            take_text(client, client->message, length);
            client->structured |= type == REP_ACK && option == OPT_STRUCTURED;
            return type;
        }
        if (type == 3) {
            require(option == OPT_INFO || option == OPT_GO);
            take_info(client, length);
            continue;
        }
        uint32_t number = (uint32_t)take(client, 4);
        require(option == OPT_LIST ? type == 2 && number == length - 4 : type == 4);
        if (option == OPT_SET_META) {
            require(client->context_count < CLIENT_CONTEXTS);
            client->context_ids[client->context_count++] = number;
        }
        take_name(client, length - 4);
    }
}

uint32_t client_option(struct client *client, uint32_t option, const void *data, size_t length)
{
    bytes_put_option(&client->out, option, data, length);
    return client_await_option(client, option);
}

uint32_t client_go(struct client *client, uint32_t option, const char *name)
{
    bytes_put_go(&client->out, option, name);
    return client_await_option(client, option);
}

uint32_t client_meta(struct client *client, uint32_t option, const char *name,
                     const char *const *queries)
{
    bytes_put_meta(&client->out, option, name, queries);
    return client_await_option(client, option);
}

/* Returns the bytes that it describes. */
static uint64_t take_map(struct client *client, struct command command, size_t length)
{
    uint64_t id = take(client, 4), sum = 0;
    size_t at = 0, count = (length - 4) / 4;
    while (at < client->context_count && client->context_ids[at] != id)
        at++;
    require(at < client->context_count && !client->maps[at].count && length % 8 == 4 && count);
    require(count == 2 || !(command.flags & FLAG_ONE));
    assert_ok(array_reserve(&client->maps[at], sizeof(uint32_t), count));
    uint32_t *words = client->maps[at].items;
    require(client_receive(client, words, length - 4));
    client->maps[at].count = count;
    for (size_t i = 0; i < count; i++) {
        words[i] = be32toh(words[i]);
        require(i % 2 ? words[i] <= 3 : words[i] > 0);
        sum += i % 2 ? 0 : words[i];
    }
    require(sum <= command.length);
    return sum;
}

/* This server sends content in order. */
static uint64_t take_content(struct client *client, struct command command, uint8_t *buffer,
                             uint64_t done, bool hole, size_t length)
{
    require(command.type == CMD_READ && (hole ? length == 12 : length > 8));
    require(take(client, 8) == command.offset + done);
    uint64_t size = hole ? take(client, 4) : length - 8;
    require(size && done + size <= command.length);
    if (hole)
        memset(buffer + done, 0, size);
    else
        require(client_receive(client, buffer + done, size));
    client->hole_bytes += hole ? size : 0;
    client->content_chunks++;
    return size;
}

static uint32_t await_chunks(struct client *client, struct command command, uint8_t *buffer)
{
    uint64_t done = 0;
    uint32_t error = 0;
    size_t maps = 0;
    for (bool last = false; !last;) {
        require(take(client, 4) == 0x668e33ef);
        last = take(client, 2);
        uint64_t type = take(client, 2);
        require(take(client, 8) == command.cookie);
        size_t length = take(client, 4);
        if (type == 1 || type == 2) {
            done += take_content(client, command, buffer, done, type == 2, length);
        } else if (type == 5) {
            uint64_t sum = take_map(client, command, length);
            require(!maps++ || sum == done);
            done = sum;
        } else if (type == 0x8001) {
            error = (uint32_t)take(client, 4);
            require(error && take(client, 2) == length - 6);
            take_text(client, client->message, length - 6);
        } else {
            require(type == 0 && last && !length);
        }
    }
    require(error || command.type != CMD_READ || done == command.length);
    require(error || maps == (command.type == CMD_STATUS ? client->context_count : 0));
    require(client->content_chunks <= 1 || !(command.flags & FLAG_DF));
    return error;
}

uint32_t client_await(struct client *client, struct command command, void *buffer)
{
    client_send(client);
    client->hole_bytes = client->content_chunks = 0;
    for (size_t i = 0; i < CLIENT_CONTEXTS; i++)
        client->maps[i].count = 0;
    if (client->structured)
        return await_chunks(client, command, buffer);
    require(take(client, 4) == 0x67446698);
    uint32_t error = (uint32_t)take(client, 4);
    require(take(client, 8) == command.cookie);
    if (!error && command.type == CMD_READ && !client_receive(client, buffer, command.length))
        return ECONNRESET;
    return error;
}

uint32_t client_ask(struct client *client, struct command command, void *buffer)
{
    command.cookie = client->cookie += UINT64_C(0x0101010101010101);
    bytes_put_command(&client->out, command);
    if (command.type == CMD_WRITE)
        bytes_put_data(&client->out, buffer, command.length);
    return client_await(client, command, buffer);
}

const char *client_map(const struct client *client, size_t context)
{
    static char text[1024];
    const uint32_t *words = client->maps[context].items;
    size_t used = 0;
    *text = 0;
    for (size_t i = 0; i < client->maps[context].count && used < sizeof text; i += 2)
        used += (size_t)snprintf(text + used, sizeof text - used, "%s%u:%u", i ? " " : "", words[i],
                                 words[i + 1]);
    return text;
}
