#include "bench.h"

#include <stdio.h>
#include <string.h>

static const struct {
    const char *name;
    void (*run)(void);
} parts[] = {
    {"write", bench_write_path},      {"pause", bench_pause},
    {"listing", bench_listing},       {"send", bench_send},
    {"memory", bench_memory},         {"loop", bench_loop},
    {"growth", bench_growth},         {"durable", bench_durable},
    {"limited", bench_limited},       {"stream", bench_stream},
    {"uring", bench_uring},           {"parked", bench_parked},
    {"overwrites", bench_overwrites},
};

int main(int argc, char **argv)
{
    quick = argc == 3 && strcmp(argv[2], "--quick") == 0;
    rounds = quick ? 1 : 7;
    for (size_t i = 0; argc == 2 + quick && i < sizeof parts / sizeof *parts; i++) {
        if (strcmp(argv[1], parts[i].name) == 0) {
            parts[i].run();
            return 0;
        }
    }
    fprintf(stderr, "usage: %s PART [--quick]\nparts:", argv[0]);
    for (size_t i = 0; i < sizeof parts / sizeof *parts; i++)
        fprintf(stderr, " %s", parts[i].name);
    fprintf(stderr, "\n");
    return 2;
}
