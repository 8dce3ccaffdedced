/* Calls a step once for each row of recorded inputs, and times the call alone. */
#include <stdint.h>
#include <string.h>
#include <time.h>

static int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

/* `inlets` holds an address and a size in bytes for each inlet. */
void time_steps(void (*step)(void *), void *block, const int64_t (*inlets)[2], int64_t inlet_count, const char *rows,
                int64_t row_count, int64_t *times_ns)
{
    for (int64_t row = 0; row < row_count; row++) {
        for (int64_t i = 0; i < inlet_count; rows += inlets[i++][1]) memcpy((void *)inlets[i][0], rows, inlets[i][1]);
        int64_t start = now_ns();
        step(block);
        int64_t end = now_ns();
        times_ns[row] = (end - start) - (now_ns() - end);
    }
}
