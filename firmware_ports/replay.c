/* Runs a model over rows of recorded inputs, for `NativeModel`. */
#include "gs_model.h"

static struct gs_model model;

void replay_start(void)
{
    gs_model_init(&model);
}

/* Returns the number of rows that ran without a fault. After one, `fault` has the block and the code. */
int replay(int count, const int64_t *ticks, const double *inputs, double *outputs, int64_t *fault)
{
    for (int row = 0; row < count; row++) {
        for (const struct gs_signal *signal = gs_inputs; signal->name; signal++) {
            for (size_t i = 0; i < signal->count; i++) gs_write(&model, signal, i, *inputs++);
        }
        if (!gs_model_step(&model, (uint64_t)ticks[row])) {
            fault[0] = model.fault_block;
            fault[1] = model.fault;
            return row;
        }
        for (const struct gs_signal *signal = gs_outputs; signal->name; signal++) {
            for (size_t i = 0; i < signal->count; i++) *outputs++ = gs_read(&model, signal, i);
        }
    }
    return count;
}
