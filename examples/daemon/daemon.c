/*
 * A storage daemon with a device and a write path of its own, which cbtctl and backup programs
 * reach through the agent. Each line of input, "OFFSET TEXT", stands for a guest's write.
 *
 *     daemon STORE IMAGE
 */
#include "../example.h"

#include <errno.h>
#include <fcntl.h>
#include <libcbt/agent.h>
#include <string.h>
#include <unistd.h>

static int image;

static int transferred(ssize_t done, uint64_t length)
{
    return done < 0 ? -errno : (uint64_t)done == length ? 0 : -EIO;
}

static int disk_size(void *self, uint64_t *size)
{
    off_t end = lseek(*(int *)self, 0, SEEK_END);
    *size = (uint64_t)end;
    return end < 0 ? -errno : 0;
}

static int disk_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    return transferred(pread(*(int *)self, buffer, length, (off_t)offset), length);
}

static int disk_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    (void)flags, (void)context;
    return transferred(pwrite(*(int *)self, buffer, length, (off_t)offset), length);
}

static int disk_flush(void *self)
{
    return fdatasync(*(int *)self) ? -errno : 0;
}

static void serve_guest(cbt_volume *volume)
{
    char line[4096], *text;
    while (fgets(line, sizeof line, stdin)) {
        uint64_t offset = strtoull(line, &text, 10);
        text += *text == ' ';
        size_t length = strcspn(text, "\n");
        cbt_ticket ticket;
        if (cbt_write_begin(volume, length, offset, 0, &ticket)) {
            printf("refused: %s\n", cbt_error_message());
        } else {
            int rc = disk_write(&image, text, length, offset, 0, NULL);
            cbt_write_end(volume, &ticket);
            puts(rc ? "failed" : "written");
        }
        fflush(stdout);
    }
}

int main(int argc, char **argv)
{
    REQUIRE(argc == 3);
    image = open(argv[2], O_RDWR | O_CLOEXEC);
    REQUIRE(image >= 0);
    const cbt_device_ops ops = {.struct_size = sizeof ops,
                                .size = disk_size,
                                .read = disk_read,
                                .write = disk_write,
                                .flush = disk_flush};
    const cbt_store_options options = {.struct_size = sizeof options,
                                       .flags = CBT_STORE_CREATE | CBT_STORE_THREADS};
    cbt_store *store;
    cbt_device *device;
    cbt_volume *volume;
    cbt_agent *agent;

    CHECK(cbt_store_open(argv[1], &options, &store));
    CHECK(cbt_device_new(&ops, &image, &device));
    CHECK(cbt_volume_open(store, "disk", device, NULL, &volume));
    CHECK(cbt_agent_start(store, NULL, &agent));
    CHECK(cbt_agent_register(agent, volume, NULL));

    serve_guest(volume);

    CHECK(cbt_agent_stop(agent));
    CHECK(cbt_volume_close(volume));
    cbt_device_close(device);
    CHECK(cbt_store_close(store));
    return close(image);
}
