/* A native process as the device. The serial line is its standard input and output. */
#define _POSIX_C_SOURCE 200809L

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "gs_board.h"
#include "gs_device.h"

static struct gs_device device;
static volatile sig_atomic_t is_ending;

static bool is_ready(int descriptor, short event)
{
    return poll(&(struct pollfd){.fd = descriptor, .events = event}, 1, 1) > 0;
}

/* The end of the line ends the process. */
static size_t transferred(ssize_t count)
{
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) is_ending = true;
    return count > 0 ? (size_t)count : 0;
}

size_t gs_board_read(uint8_t *bytes, size_t capacity)
{
    return is_ready(STDIN_FILENO, POLLIN) ? transferred(read(STDIN_FILENO, bytes, capacity)) : 0;
}

/* A host that has stopped reading must not keep the watchdog from running. */
void gs_board_write(const uint8_t *bytes, size_t length)
{
    for (size_t sent = 0; sent < length && !is_ending;) {
        if (is_ready(STDOUT_FILENO, POLLOUT)) sent += transferred(write(STDOUT_FILENO, bytes + sent, length - sent));
        else if (gs_watchdog_expired(&device.watchdog, gs_board_nanoseconds())) return;
    }
}

uint64_t gs_board_nanoseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

void gs_board_apply(const struct gs_model *model, bool safe)
{
    static bool was_safe = true;
    if (safe && !was_safe) {
        fprintf(stderr, "Safe after tick %llu. %llu of %llu steps overran; the longest took %llu ns.\n",
                (unsigned long long)model->tick, (unsigned long long)device.timing.overruns,
                (unsigned long long)device.timing.steps, (unsigned long long)device.timing.worst_ns);
    }
    was_safe = safe;
}

static void end_soon(int number)
{
    (void)number;
    is_ending = true;
}

int main(void)
{
    const int endings[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE};
    for (int i = 0; i < 4; i++) sigaction(endings[i], &(struct sigaction){.sa_handler = end_soon}, NULL);
    gs_device_init(&device);
    while (!is_ending) gs_device_poll(&device);
    gs_device_stop(&device);
    return 0;
}
