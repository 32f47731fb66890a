#include "agent/commands/link.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* How long a link must have been silent to give way: to an operator's command, and to a job. */
enum { SILENT_FOR_COMMAND_MS = 3000, SILENT_FOR_JOB_MS = 60000 };
/* The same for a session that is not receiving, and meets another from its own source. */
enum { SILENT_FOR_SOURCE_MS = 500 };
enum { TAKE_OVER_STEP_MS = 10, END_OF_INPUT_MS = 10000 };

static pthread_mutex_t occupants_lock = PTHREAD_MUTEX_INITIALIZER;
static struct link *occupants;

static int end_wait(struct link *link, int rc)
{
    link->waiting_since_ms = 0;
    if (rc && link->evicted)
        return fail(CBT_E_TRANSPORT, "another command has taken the volume over");
    return rc;
}

static int read_link(void *self, void *buffer, size_t capacity, size_t *length)
{
    struct link *link = self;
    if (link->ahead >= 0) {
        *(unsigned char *)buffer = (unsigned char)link->ahead;
        *length = 1;
        link->ahead = -1;
        return 0;
    }
    link->waiting_since_ms = monotonic_ms();
    return end_wait(link, channel_read(&link->in, buffer, capacity, length));
}

static int write_link(void *self, const void *buffer, size_t length)
{
    struct link *link = self;
    link->waiting_since_ms = monotonic_ms();
    return end_wait(link, channel_write(&link->out, buffer, length));
}

static void open_end(const struct link *link, int index, bool writing, struct channel *channel)
{
    channel_open(channel, index < 0 ? -1 : link->job->fds[index], writing, link->interrupt);
    uint32_t timeout = job_number32(link->job, "timeout", 1000);
    if (timeout)
        channel->timeout_ms = timeout > INT_MAX ? INT_MAX : (int)timeout;
}

static int watch(int poller, int fd)
{
    return epoll_ctl(poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){.events = EPOLLIN});
}

int link_open(struct job *job, int in, int out, struct link *link)
{
    *link = (struct link){.job = job,
                          .ahead = -1,
                          .eviction = eventfd(0, EFD_CLOEXEC),
                          .interrupt = epoll_create1(EPOLL_CLOEXEC)};
    int rc = watch(link->interrupt, link->eviction) || watch(link->interrupt, job->cancel)
                 ? fail_errno(errno, "cannot watch for a cancellation")
                 : 0;
    open_end(link, in, false, &link->in);
    open_end(link, out, true, &link->out);
    if (isatty(link->in.fd) || isatty(link->out.fd))
        return fail(CBT_E_INVALID, "a stream is not for a terminal: use a file or a pipe");
    cbt_transport_ops ops = {.struct_size = sizeof ops,
                             .read = in < 0 ? NULL : read_link,
                             .write = out < 0 ? NULL : write_link};
    return rc ? rc : cbt_transport_new(&ops, link, &link->transport);
}

void link_close(struct link *link)
{
    link_vacate(link);
    cbt_transport_close(link->transport);
    channel_close(&link->in);
    channel_close(&link->out);
    close(link->eviction);
    close(link->interrupt);
}

int link_finish_reading(struct link *link, int rc)
{
    struct saved_error failure;
    error_save(&failure, rc);
    link_close(link);
    if (rc == CBT_E_PERMISSION && job_option(link->job, "via"))
        return fail(rc, "%s; that takes 'cbtctl serve --readable'", failure.message);
    return error_restore(&failure);
}

/* Tapes and dd pad with zeros, and editors add a line end. No stream starts with either. */
static bool is_padding(unsigned char byte)
{
    return !byte || byte == '\n' || byte == '\r';
}

int link_find_more(struct link *link, bool *more)
{
    /* Some senders, such as nc(1), wait for us to close first. */
    int timeout_ms = link->in.timeout_ms;
    if (timeout_ms < 0)
        link->in.timeout_ms = END_OF_INPUT_MS;
    unsigned char byte = 0;
    size_t length = 1;
    int rc = 0;
    while (!rc && length && is_padding(byte))
        rc = read_link(link, &byte, 1, &length);
    link->in.timeout_ms = timeout_ms;
    *more = !rc && length;
    link->ahead = *more ? byte : -1;
    if (rc != CBT_E_TIMEOUT)
        return rc;
    job_note(link->job, "the stream is whole, but its input stays open: nothing more is read");
    return 0;
}

void link_occupy(struct link *link, cbt_volume *volume, const cbt_guid *source)
{
    pthread_mutex_lock(&occupants_lock);
    link->volume = volume;
    link->source = source ? *source : (cbt_guid){0};
    *link->job_name = 0;
    link->next = occupants;
    occupants = link;
    pthread_mutex_unlock(&occupants_lock);
}

void link_vacate(struct link *link)
{
    pthread_mutex_lock(&occupants_lock);
    struct link **at = &occupants;
    while (*at && *at != link)
        at = &(*at)->next;
    if (*at)
        *at = link->next;
    pthread_mutex_unlock(&occupants_lock);
}

static int64_t silence_needed_ms(const struct link *newcomer, const struct link *other)
{
    if (!memcmp(&newcomer->source, &(cbt_guid){0}, sizeof(cbt_guid)))
        return SILENT_FOR_COMMAND_MS;
    if (memcmp(&newcomer->source, &other->source, sizeof(cbt_guid)))
        return SILENT_FOR_JOB_MS;
    if (!*other->job_name)
        return SILENT_FOR_SOURCE_MS;
    /* A job runs once at a time, so its earlier run is over. */
    return strcmp(newcomer->job_name, other->job_name) ? SILENT_FOR_JOB_MS : 0;
}

/* Under the lock. Whether it is worth waiting for the other link to go. */
static bool press(const struct link *newcomer, struct link *other, int64_t start_ms)
{
    int64_t needed = silence_needed_ms(newcomer, other);
    int64_t since = other->waiting_since_ms;
    if (!needed || (since && monotonic_ms() - since >= needed)) {
        other->evicted = true;
        eventfd_write(other->eviction, 1);
    }
    /* One that has moved since we came is alive. */
    return other->evicted || (since && since <= start_ms && needed <= SILENT_FOR_COMMAND_MS);
}

static int refuse_for_now(const struct link *other)
{
    int64_t since = other->waiting_since_ms;
    if (!since || monotonic_ms() - since < SILENT_FOR_SOURCE_MS)
        return 0;
    return fail(CBT_E_BUSY,
                "another receive is running, though its sender is silent; it gives way after %d "
                "seconds of that, or now to 'cbtctl abandon'",
                SILENT_FOR_JOB_MS / 1000);
}

int link_take_over(struct link *link, const char *job_name)
{
    int64_t start_ms = monotonic_ms();
    for (;; poll(NULL, 0, TAKE_OVER_STEP_MS)) {
        bool wait = false;
        int refusal = 0;
        pthread_mutex_lock(&occupants_lock);
        if (job_name)
            snprintf(link->job_name, sizeof link->job_name, "%s", job_name);
        for (struct link *other = occupants; other && !link->evicted; other = other->next) {
            if (other == link || other->volume != link->volume)
                continue;
            if (press(link, other, start_ms))
                wait = true;
            else if (!refusal)
                refusal = refuse_for_now(other);
        }
        pthread_mutex_unlock(&occupants_lock);
        int rc = end_wait(link, link->evicted ? CBT_E_TRANSPORT : job_check_cancelled(link->job));
        if (rc || !wait)
            return rc ? rc : refusal;
    }
}

/* The store's owner may be another process, so the terminal is reached through the caller's own. */
static bool answers_yes(struct job *job)
{
    static const char prompt[] = "Overwrite it? [y/N] ";
    char answer[64] = "", word[8] = "";
    size_t length = 0;
    struct channel keys;
    channel_open(&keys, job->fds[isatty(job->fds[FD_IN]) ? FD_IN : FD_ERROR], false, job->cancel);
    if (!channel_write(&job->errors, prompt, sizeof prompt - 1))
        channel_read(&keys, answer, sizeof answer - 1, &length);
    channel_close(&keys);
    return sscanf(answer, "%7s", word) == 1 && (!strcasecmp(word, "y") || !strcasecmp(word, "yes"));
}

int confirm_overwrite(struct job *job, const char *volume, int also)
{
    bool readable = also == FD_IN || (fcntl(job->fds[FD_ERROR], F_GETFL) & O_ACCMODE) == O_RDWR;
    bool ask = job->on_terminal && isatty(job->fds[also]) && readable;
    job_note(job, "warning: the receiving volume '%s' has data of its own and no checkpoint; %s",
             volume, ask ? "nothing can bring that data back" : "it is being overwritten");
    return ask && !answers_yes(job);
}
