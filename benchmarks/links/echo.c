/* The baseline: two processes pass bytes through a pseudo-terminal, and do nothing else.
 * Usage: echo REQUEST_BYTES ANSWER_BYTES COUNT HOST_CPU DEVICE_CPU. Prints each round trip in ns. */
#define _GNU_SOURCE
#include <pty.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static char bytes[4096];

static void pin(int cpu) {
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    sched_setaffinity(0, sizeof set, &set);
}

static void put(int file, long count) {
    if (write(file, bytes, count) != count) exit(1);
}

static void get(int file, long count) {
    for (long got; count > 0; count -= got)
        if ((got = read(file, bytes, count)) <= 0) exit(1);
}

static long now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000L + now.tv_nsec;
}

int main(int argument_count, char **arguments) {
    if (argument_count != 6) return 2;
    long request = atol(arguments[1]), answer = atol(arguments[2]), count = atol(arguments[3]);
    long *times_ns = calloc(count, sizeof(long));
    int device, host;
    struct termios raw = {0};
    cfmakeraw(&raw);
    if (!times_ns || openpty(&device, &host, NULL, &raw, NULL)) return 1;
    if (!fork()) {
        close(host);
        pin(atoi(arguments[5]));
        for (;;) get(device, request), put(device, answer);
    }
    pin(atoi(arguments[4]));
    for (long index = 0; index < count; index++) {
        long start_ns = now_ns();
        put(host, request), get(host, answer);
        times_ns[index] = now_ns() - start_ns;
    }
    for (long index = 0; index < count; index++) printf("%ld\n", times_ns[index]);
}
