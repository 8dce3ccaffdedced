/* Compute time against a budget, and a watchdog. Neither reads a clock, so they serve any loop. */
#ifndef GS_TIMING_H
#define GS_TIMING_H

#include <stdbool.h>
#include <stdint.h>

/* Set the first two, and the rest to zero. */
struct gs_timing {
    uint64_t budget_ns, max_in_a_row;
    uint64_t steps, overruns, in_a_row, worst_ns;
};

/* Counts one step. False once more steps in a row have overrun than are allowed. */
static inline bool gs_timing_count(struct gs_timing *timing, uint64_t compute_ns)
{
    bool overran = compute_ns > timing->budget_ns;
    timing->steps++;
    timing->overruns += overran;
    timing->in_a_row = overran ? timing->in_a_row + 1 : 0;
    if (compute_ns > timing->worst_ns) timing->worst_ns = compute_ns;
    return timing->in_a_row <= timing->max_in_a_row;
}

struct gs_watchdog {
    bool armed;
    uint64_t timeout_ns, fed_at_ns;
};

static inline bool gs_watchdog_expired(const struct gs_watchdog *watchdog, uint64_t now_ns)
{
    return watchdog->armed && now_ns - watchdog->fed_at_ns > watchdog->timeout_ns;
}

#endif
