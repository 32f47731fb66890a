#include "stopping.h"

#include "export.h"

#include <dirent.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

enum { LISTENERS_MAX = 64 };

static const int signals[] = {SIGTERM, SIGINT, SIGQUIT, SIGHUP};
static struct sigaction nbdkits[COUNT_OF(signals)];
static struct sockaddr_storage listeners[LISTENERS_MAX];
static size_t listener_count;
static sem_t wanted;
static pthread_t watcher;
static atomic_bool watching, begun;

/* What an accepted socket has in common with its listener: the whole address, or the IP port. */
static bool get_endpoint(int fd, struct sockaddr_storage *endpoint, bool *listens)
{
    int accepts = 0;
    socklen_t length = sizeof *endpoint, accepts_length = sizeof accepts;
    memset(endpoint, 0, sizeof *endpoint);
    if (getsockname(fd, (struct sockaddr *)endpoint, &length) ||
        getsockopt(fd, SOL_SOCKET, SO_ACCEPTCONN, &accepts, &accepts_length))
        return false;
    size_t port_end = offsetof(struct sockaddr_in, sin_addr);
    if (endpoint->ss_family == AF_INET || endpoint->ss_family == AF_INET6)
        memset((char *)endpoint + port_end, 0, sizeof *endpoint - port_end);
    *listens = accepts;
    return true;
}

static void note_listener(int fd)
{
    bool listens;
    if (listener_count < LISTENERS_MAX && get_endpoint(fd, &listeners[listener_count], &listens))
        listener_count += listens;
}

/* The duplicate stays the same socket, also if nbdkit closes its own meanwhile. */
static void hang_up_if_client(int fd)
{
    struct sockaddr_storage endpoint;
    bool listens;
    int own = get_endpoint(fd, &endpoint, &listens) ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
    if (own < 0)
        return;
    if (get_endpoint(own, &endpoint, &listens) && !listens)
        for (size_t i = 0; i < listener_count; i++)
            if (!memcmp(&endpoint, &listeners[i], sizeof endpoint))
                shutdown(own, SHUT_RDWR);
    close(own);
}

/* nbdkit does not show a plugin its sockets. */
static void visit_descriptors(void (*visit)(int fd))
{
    DIR *directory = opendir("/proc/self/fd");
    if (!directory)
        return;
    for (struct dirent *entry; (entry = readdir(directory));)
        if (entry->d_name[0] != '.')
            visit((int)strtol(entry->d_name, NULL, 10));
    closedir(directory);
}

static void *watch(void *unused)
{
    while (sem_wait(&wanted))
        continue;
    begun = true;
    if (watching) {
        visit_descriptors(hang_up_if_client);
        nbdkit_shutdown();
    }
    return unused;
}

static void on_signal(int number)
{
    (void)number;
    int saved = errno;
    sem_post(&wanted);
    errno = saved;
}

int stopping_watch(void)
{
    visit_descriptors(note_listener);
    sem_init(&wanted, 0, 0);
    TRY(thread_start(&watcher, "cbt-stop", watch, NULL));
    watching = true;
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaction(signals[i], &action, &nbdkits[i]);
    return 0;
}

void stopping_unwatch(void)
{
    if (!atomic_exchange(&watching, false))
        return;
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaction(signals[i], &nbdkits[i], NULL);
    sem_post(&wanted);
    pthread_join(watcher, NULL);
}

bool stopping_has_begun(void)
{
    return begun;
}
