#include "files.h"

#include "base/util.h"
#include "support/check.h"

#include <fcntl.h>
#include <unistd.h>

#define PAGE (16 * KIB)

struct contents file_load(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    require(fd >= 0);
    size_t size = (size_t)lseek(fd, 0, SEEK_END);
    struct contents contents = {test_zalloc(size), size};
    require(pread(fd, contents.bytes, size, 0) == (ssize_t)size);
    close(fd);
    return contents;
}

void file_store(const char *path, struct contents contents)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    require(fd >= 0);
    require(ftruncate(fd, (off_t)contents.size) == 0);
    for (size_t at = 0; at < contents.size; at += PAGE) {
        size_t length = MIN(PAGE, contents.size - at);
        if (!is_zero(contents.bytes + at, length))
            require(pwrite(fd, contents.bytes + at, length, (off_t)at) == (ssize_t)length);
    }
    close(fd);
}
