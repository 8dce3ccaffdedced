#include "gs_signal.h"

#include <float.h>
#include <math.h>

#include "gs_frame.h"

#define ELEMENTS(type) ((type *)(void *)((uintptr_t)model + signal->offset))

typedef char double_must_have_64_bits[sizeof(double) == 8 ? 1 : -1];
union single_bits { float value; uint32_t bits; };
union double_bits { double value; uint64_t bits; };

static float to_single(double value)
{
    return isfinite(value) && fabs(value) > (double)FLT_MAX ? value > 0 ? FLT_MAX : -FLT_MAX : (float)value;
}

static int64_t to_integer(double value)
{
    return fabs(value) < 0x1p63 ? (int64_t)rint(value) : value > 0 ? INT64_MAX : value < 0 ? INT64_MIN : 0;
}

double gs_read(const struct gs_model *model, const struct gs_signal *signal, size_t element)
{
    switch (signal->type) {
    case GS_BOOL: return ELEMENTS(const bool)[element];
    case GS_INT: return (double)ELEMENTS(const int64_t)[element];
    case GS_FLOAT: return (double)ELEMENTS(const float)[element];
    default: return ELEMENTS(const double)[element];
    }
}

void gs_write(struct gs_model *model, const struct gs_signal *signal, size_t element, double value)
{
    switch (signal->type) {
    case GS_BOOL: ELEMENTS(bool)[element] = value != 0; break;
    case GS_INT: ELEMENTS(int64_t)[element] = to_integer(value); break;
    case GS_FLOAT: ELEMENTS(float)[element] = to_single(value); break;
    default: ELEMENTS(double)[element] = value;
    }
}

double gs_read_limited(const struct gs_model *model, const struct gs_signal *signal, size_t element)
{
    double value = gs_read(model, signal, element);
    return value < signal->low ? signal->low : value > signal->high ? signal->high : value;
}

bool gs_all_finite(const struct gs_model *model, const struct gs_signal *signals)
{
    for (const struct gs_signal *signal = signals; signal->name; signal++) {
        bool is_single = signal->type == GS_FLOAT;
        for (size_t i = 0; i < signal->count; i++) {
            if (is_single ? !isfinite(ELEMENTS(const float)[i]) : !isfinite(ELEMENTS(const double)[i])) return false;
        }
    }
    return true;
}

void gs_make_safe(struct gs_model *model, const struct gs_signal *signals)
{
    for (const struct gs_signal *signal = signals; signal->name; signal++) {
        for (size_t i = 0; i < signal->count && !isnan(signal->safe); i++) gs_write(model, signal, i, signal->safe);
    }
}

static unsigned element_bytes(const struct gs_signal *signal)
{
    return signal->wire == GS_I32 || signal->wire == GS_F32 ? 4 : 8;
}

static size_t signal_bytes(const struct gs_signal *signal)
{
    return signal->wire == GS_BIT ? (signal->count + 7) / 8 : signal->count * element_bytes(signal);
}

/* The wire's type follows the model's, so nothing passes through a double, which is slow on a small FPU. */
void gs_unpack(struct gs_model *model, const struct gs_signal *signals, const uint8_t *bytes)
{
    for (const struct gs_signal *signal = signals; signal->name; bytes += signal_bytes(signal++)) {
        unsigned size = element_bytes(signal);
        for (size_t i = 0; i < signal->count; i++) {
            uint64_t bits = signal->wire == GS_BIT ? bytes[i / 8] >> i % 8 & 1u : gs_get(bytes + i * size, size);
            switch (signal->wire) {
            case GS_BIT: ELEMENTS(bool)[i] = bits; break;
            case GS_I32: ELEMENTS(int64_t)[i] = (int32_t)(uint32_t)bits; break;
            case GS_I64: ELEMENTS(int64_t)[i] = (int64_t)bits; break;
            case GS_F32: ELEMENTS(float)[i] = (union single_bits){.bits = (uint32_t)bits}.value; break;
            case GS_F64: ELEMENTS(double)[i] = (union double_bits){.bits = bits}.value; break;
            }
        }
    }
}

static uint64_t bits_of(const struct gs_model *model, const struct gs_signal *signal, size_t i)
{
    if (signal->wire == GS_F32) return (union single_bits){ELEMENTS(const float)[i]}.bits;
    if (signal->wire == GS_F64) return (union double_bits){ELEMENTS(const double)[i]}.bits;
    int64_t value = ELEMENTS(const int64_t)[i];
    if (signal->wire == GS_I32) value = value < INT32_MIN ? INT32_MIN : value > INT32_MAX ? INT32_MAX : value;
    return (uint64_t)value;
}

uint8_t *gs_pack(const struct gs_model *model, const struct gs_signal *signals, uint8_t *bytes)
{
    for (const struct gs_signal *signal = signals; signal->name; bytes += signal_bytes(signal++)) {
        unsigned size = element_bytes(signal);
        for (size_t i = 0; i < signal->count; i++) {
            if (signal->wire != GS_BIT) gs_put(bytes + i * size, bits_of(model, signal, i), size);
            else bytes[i / 8] = (uint8_t)((i % 8 ? bytes[i / 8] : 0) | ELEMENTS(const bool)[i] << i % 8);
        }
    }
    return bytes;
}
