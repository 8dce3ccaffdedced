#include "gs_frame.h"

#define FULL_BLOCK 0xFF /* 254 bytes, with no zero after them */

uint32_t gs_crc32(const uint8_t *bytes, size_t length)
{
    /* Four bits at a time: a table for eight would take 1 KiB of flash. */
    static const uint32_t table[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4, 0x4DB26158, 0x5005713C,
        0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C, 0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
    };
    uint32_t crc = 0xFFFFFFFF;
    for (size_t i = 0; i < length; i++) {
        crc ^= bytes[i];
        crc = crc >> 4 ^ table[crc & 15];
        crc = crc >> 4 ^ table[crc & 15];
    }
    return ~crc;
}

static void append(struct gs_decoder *decoder, uint8_t byte)
{
    if (decoder->length < decoder->capacity) decoder->frame[decoder->length] = byte;
    if (decoder->length <= decoder->capacity) decoder->length++;
}

static size_t finish(struct gs_decoder *decoder)
{
    size_t length = decoder->block_left ? 0 : decoder->length;
    decoder->length = decoder->block_code = decoder->block_left = 0;
    if (length < GS_FRAME_BYTES(0) || length > decoder->capacity) return 0;
    length -= GS_CRC_BYTES;
    return gs_crc32(decoder->frame, length) == gs_get(decoder->frame + length, GS_CRC_BYTES) ? length : 0;
}

size_t gs_decode(struct gs_decoder *decoder, uint8_t byte)
{
    if (byte == 0) return finish(decoder);
    if (decoder->block_left) {
        append(decoder, byte);
        decoder->block_left--;
    } else {
        if (decoder->block_code && decoder->block_code != FULL_BLOCK) append(decoder, 0);
        decoder->block_code = byte;
        decoder->block_left = (uint8_t)(byte - 1);
    }
    return 0;
}

size_t gs_encode(uint8_t *frame, size_t length, uint8_t *line)
{
    gs_put(frame + length, gs_crc32(frame, length), GS_CRC_BYTES);
    size_t code_at = 1, end = 2;
    for (size_t i = 0; i < length + GS_CRC_BYTES; i++) {
        if (frame[i]) line[end++] = frame[i];
        if (!frame[i] || end - code_at == FULL_BLOCK) {
            line[code_at] = (uint8_t)(end - code_at);
            code_at = end++;
        }
    }
    line[code_at] = (uint8_t)(end - code_at);
    line[0] = line[end] = 0;
    return end + 1;
}
