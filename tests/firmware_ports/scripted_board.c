/* A board on a simulated clock. Its input is records of: milliseconds that pass u8, length u8, bytes that arrive.
 * Each look at the clock takes argv[1] nanoseconds. What it would put on its pins goes to standard error. */
#include <stdio.h>
#include <stdlib.h>

#include "gs_board.h"
#include "gs_device.h"

static uint64_t now_ns, look_ns;

/* The sanitiser guards the ends of an array, but not those of a member of a struct. So decode twice. */
static uint8_t guarded_frame[GS_FRAME_BYTES(GS_LARGEST_QUESTION)];
static struct gs_decoder guarded = {.frame = guarded_frame, .capacity = sizeof guarded_frame};

size_t gs_board_read(uint8_t *bytes, size_t capacity)
{
    int passed_ms = getchar(), length = getchar();
    if (length == EOF || (size_t)length > capacity) exit(0);
    now_ns += (uint64_t)passed_ms * 1000000;
    size_t count = fread(bytes, 1, (size_t)length, stdin);
    for (size_t i = 0; i < count; i++) gs_decode(&guarded, bytes[i]);
    return count;
}

void gs_board_write(const uint8_t *bytes, size_t length) { fwrite(bytes, 1, length, stdout); }
uint64_t gs_board_nanoseconds(void) { return now_ns += look_ns; }

void gs_board_apply(const struct gs_model *model, bool safe)
{
    fprintf(stderr, "%s %g\n", safe ? "safe" : "live", gs_read_limited(model, &gs_outputs[0], 0));
}

int main(int count, char **arguments)
{
    static struct gs_device device;
    look_ns = strtoull(arguments[count - 1], NULL, 10);
    gs_device_init(&device);
    for (;;) gs_device_poll(&device);
}
