#include "meta/key.h"

#include <string.h>

static struct encoder tail_of(struct key *key)
{
    return (struct encoder){key->data, sizeof key->data, key->length, false};
}

void key_add_u32(struct key *key, uint32_t value)
{
    struct encoder out = tail_of(key);
    put_be32(&out, value);
    key->length = out.length;
}

void key_add_name(struct key *key, const char *name)
{
    struct encoder out = tail_of(key);
    put_bytes(&out, name, strlen(name));
    key->length = out.length;
}

struct key key_of_owner(uint32_t owner)
{
    struct key key = {0};
    key_add_u32(&key, owner);
    return key;
}

struct key key_of(uint32_t owner, enum record_kind kind)
{
    struct key key = key_of_owner(owner);
    key.data[key.length++] = (uint8_t)kind;
    return key;
}

struct key key_numbered(uint32_t owner, enum record_kind kind, uint64_t number)
{
    struct key key = key_of(owner, kind);
    key_add_u32(&key, (uint32_t)(number >> 32));
    key_add_u32(&key, (uint32_t)number);
    return key;
}

struct key key_named(uint32_t owner, enum record_kind kind, const char *name)
{
    struct key key = key_of(owner, kind);
    key_add_name(&key, name);
    return key;
}

void get_key_name(struct decoder *in, char name[NAME_SIZE])
{
    size_t length = in->left;
    memset(name, 0, NAME_SIZE);
    if (length <= CBT_NAME_MAX)
        get_bytes(in, name, length);
    if (!length || strlen(name) != length)
        in->failed = true;
}
