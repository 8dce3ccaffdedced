/* Frames of the wire protocol: 00 COBS(type, sequence, payload, CRC-32) 00. */
#ifndef GS_FRAME_H
#define GS_FRAME_H

#include <stddef.h>
#include <stdint.h>

#define GS_HEAD_BYTES 5
#define GS_CRC_BYTES 4
#define GS_FRAME_BYTES(payload) (GS_HEAD_BYTES + (payload) + GS_CRC_BYTES)
#define GS_LINE_BYTES(payload) (GS_FRAME_BYTES(payload) + GS_FRAME_BYTES(payload) / 254 + 3)

/* Set `frame` and `capacity`, and the rest to zero. */
struct gs_decoder {
    uint8_t *frame;
    size_t capacity;
    size_t length;      /* above `capacity` once the frame is too long */
    uint8_t block_code; /* of the present COBS block; 0 before the first */
    uint8_t block_left;
};

/* Takes one byte of the line. When it ends a frame with a right CRC, returns the length without the CRC; else 0. */
size_t gs_decode(struct gs_decoder *decoder, uint8_t byte);

/* Adds the CRC behind `length` bytes of `frame`, which needs room for it. Returns the bytes put in `line`. */
size_t gs_encode(uint8_t *frame, size_t length, uint8_t *line);

uint32_t gs_crc32(const uint8_t *bytes, size_t length);

/* Little-endian numbers at any alignment. */
static inline uint64_t gs_get(const uint8_t *bytes, unsigned size)
{
    uint64_t value = 0;
    while (size--) value = value << 8 | bytes[size];
    return value;
}

static inline uint8_t *gs_put(uint8_t *bytes, uint64_t value, unsigned size)
{
    for (; size--; value >>= 8) *bytes++ = (uint8_t)value;
    return bytes;
}

#endif
