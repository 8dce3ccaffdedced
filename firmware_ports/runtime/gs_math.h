/* Python's meaning, wherever C's differs or is undefined. Generated blocks include this file. */
#ifndef GS_MATH_H
#define GS_MATH_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#if defined(__FAST_MATH__)
#error "Fast-math changes the results of a step; compile without it."
#endif

/* A negative index counts from the end. */
static inline int64_t gs_wrap(int64_t index, int64_t size)
{
    return index < 0 ? index + size : index;
}

/* The same, with Python's IndexError. The step goes on with element 0, and ends in a fault. */
static inline int64_t gs_index(int64_t index, int64_t size, bool *raised)
{
    index = gs_wrap(index, size);
    if ((uint64_t)index < (uint64_t)size) return index;
    *raised = true;
    return 0;
}

static inline bool gs_in_range(int64_t value, int64_t end, int64_t step, bool *raised)
{
    if (step == 0) *raised = true;
    return step > 0 ? value < end : step < 0 && value > end;
}

/* Integer division rounds down, and the remainder has the divisor's sign. By zero, both give 0, as in NumPy. */
static inline int64_t gs_floor_div_int(int64_t a, int64_t b)
{
    if (b == 0 || b == -1) return (int64_t)((uint64_t)a * (uint64_t)b);
    return a / b - (a % b != 0 && (a < 0) != (b < 0));
}

static inline int64_t gs_mod_int(int64_t a, int64_t b)
{
    if (b == 0 || b == -1) return 0;
    int64_t rest = a % b;
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

static inline uint64_t gs_floor_div_uint(uint64_t a, uint64_t b) { return b ? a / b : 0; }
static inline uint64_t gs_mod_uint(uint64_t a, uint64_t b) { return b ? a % b : 0; }

static inline uint64_t gs_shift_left_uint(uint64_t a, uint64_t bits) { return bits < 64 ? a << bits : 0; }
static inline uint64_t gs_shift_right_uint(uint64_t a, uint64_t bits) { return bits < 64 ? a >> bits : 0; }
static inline int64_t gs_shift_left_int(int64_t a, int64_t bits)
{
    return (int64_t)gs_shift_left_uint((uint64_t)a, (uint64_t)bits);
}
static inline int64_t gs_shift_right_int(int64_t a, int64_t bits) { return a >> ((uint64_t)bits < 64 ? bits : 63); }

static inline int64_t gs_min_int(int64_t a, int64_t b) { return b < a ? b : a; }
static inline int64_t gs_max_int(int64_t a, int64_t b) { return b > a ? b : a; }
static inline uint64_t gs_min_uint(uint64_t a, uint64_t b) { return b < a ? b : a; }
static inline uint64_t gs_max_uint(uint64_t a, uint64_t b) { return b > a ? b : a; }
static inline int64_t gs_abs_int(int64_t a) { return a < 0 ? (int64_t)(0 - (uint64_t)a) : a; }

/* A negative exponent would give a fraction, which an integer cannot hold. */
static inline int64_t gs_power_int(int64_t base, int64_t exponent, bool *raised)
{
    uint64_t result = 1, factor = (uint64_t)base;
    if (exponent < 0) *raised = true;
    for (; exponent > 0; exponent >>= 1, factor *= factor) {
        if (exponent & 1) result *= factor;
    }
    return (int64_t)result;
}

/* Each function of real numbers comes as a pair, like sin and sinf. */
#define GS_REAL_FUNCTIONS(real, f)                                                                        \
    /* Unlike fmin and fmax, these keep a NaN that comes first. */                                        \
    static inline real gs_min##f(real a, real b) { return b < a ? b : a; }                                \
    static inline real gs_max##f(real a, real b) { return b > a ? b : a; }                                \
    static inline real gs_square##f(real x) { return x * x; }                                             \
    static inline real gs_sign##f(real x) { return x > 0 ? 1 : x < 0 ? -1 : x == 0 ? 0 : x; }             \
                                                                                                          \
    /* C leaves a NaN or a number beyond 64 bits undefined. */                                            \
    static inline int64_t gs_int##f(real x) { return fabs##f(x) < (real)0x1p63 ? (int64_t)x : INT64_MIN; } \
                                                                                                          \
    static inline real gs_mod##f(real a, real b)                                                          \
    {                                                                                                     \
        if (a > 0 && a < b) return a; /* the usual case for an angle, and fmod is slow */                 \
        real rest = fmod##f(a, b);                                                                        \
        if (rest == 0) return copysign##f(0, b);                                                          \
        return (rest < 0) != (b < 0) ? rest + b : rest;                                                   \
    }                                                                                                     \
                                                                                                          \
    /* Not floor(a / b): 1 // 0.1 is 9. */                                                                \
    static inline real gs_floor_div##f(real a, real b)                                                    \
    {                                                                                                     \
        if (b == 0) return a / b;                                                                         \
        real rest = fmod##f(a, b), quotient = (a - rest) / b;                                             \
        if (rest != 0 && (rest < 0) != (b < 0)) quotient -= 1;                                            \
        if (quotient == 0) return copysign##f(0, a / b);                                                  \
        real whole = floor##f(quotient);                                                                  \
        return quotient - whole > (real)0.5 ? whole + 1 : whole;                                          \
    }                                                                                                     \
                                                                                                          \
    /* By squaring, in the order of the compiled step. */                                                 \
    static inline real gs_power##f(real base, int64_t exponent)                                           \
    {                                                                                                     \
        if (exponent > 0x10000 || exponent < -0x10000) return pow##f(base, (real)exponent);               \
        real result = 1;                                                                                  \
        for (int64_t rest = gs_abs_int(exponent); rest > 0; rest >>= 1, base *= base) {                   \
            if (rest & 1) result *= base;                                                                 \
        }                                                                                                 \
        return exponent < 0 ? 1 / result : result;                                                        \
    }

GS_REAL_FUNCTIONS(double, )
GS_REAL_FUNCTIONS(float, f)

#endif
