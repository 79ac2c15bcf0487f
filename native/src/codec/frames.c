#include "pitwall/frames.h"

#include <string.h>

typedef enum { NOISE, WAIT, BAD, GOOD } verdict;

/* The bytes from `framer->position` on. */
typedef struct {
    const uint8_t *bytes;
    size_t size;
} view;

typedef struct {
    uint8_t sync;
    size_t longest;
    size_t first_summed, trailer; /* the checksum covers all but these bytes at the two ends */
} binary_format;

/* The longest frames in use: RXM-RAWX of 255 signals is 8,184 bytes, and RANGE of 555 signals is 24,456. */
static const binary_format FORMATS[PW_BINARY_PROTOCOLS] = {
    [PW_UBX] = {0xB5, 8200, 2, 2},
    [PW_RTCM3] = {0xD3, 1029, 0, 3},
    [PW_NOVATEL] = {0xAA, PW_FRAME_WINDOW - 1, 0, 4},
    [PW_SBF] = {'$', 16384, 4, 0},
};
enum { LONGEST_NMEA = 2048, SHORTEST_NAME = 3, INNER_FRAMES_THAT_CONDEMN = 2 };

static uint32_t little_endian(const uint8_t *bytes, size_t size) {
    uint32_t value = 0;
    while (size--) value = value << 8 | bytes[size];
    return value;
}

static verdict read_novatel_header(const uint8_t *bytes, size_t size, size_t *length) {
    if (bytes[1] != 0x44 || (size > 2 && bytes[2] != 0x12 && bytes[2] != 0x13)) return NOISE;
    if (size < 10) return WAIT;
    bool is_short = bytes[2] == 0x13;
    *length = bytes[3] + (is_short ? 12 : little_endian(bytes + 8, 2)) + 4;
    return is_short || bytes[3] >= 28 ? GOOD : BAD;
}

/* The length that the header after a sync byte claims for its whole frame. */
static verdict read_header(int protocol, const uint8_t *bytes, size_t size, size_t *length) {
    if (size < 2) return WAIT;
    switch (protocol) {
        case PW_UBX:
            if (bytes[1] != 0x62) return NOISE;
            if (size < 6) return WAIT;
            *length = little_endian(bytes + 4, 2) + 8;
            return GOOD;
        case PW_RTCM3:
            if (bytes[1] > 3) return NOISE;
            if (size < 3) return WAIT;
            *length = (size_t)(bytes[1] << 8 | bytes[2]) + 6;
            return GOOD;
        case PW_SBF:
            if (bytes[1] != '@') return NOISE;
            if (size < 8) return WAIT;
            *length = little_endian(bytes + 6, 2);
            return *length >= 8 && *length % 4 == 0 ? GOOD : BAD;
        default:
            return read_novatel_header(bytes, size, length);
    }
}

static uint32_t stated_checksum(int protocol, const uint8_t *frame, size_t length) {
    const uint8_t *trailer = frame + length - FORMATS[protocol].trailer;
    if (protocol == PW_RTCM3) return (uint32_t)(trailer[0] << 16 | trailer[1] << 8 | trailer[2]);
    return protocol == PW_SBF ? little_endian(frame + 2, 2) : little_endian(trailer, FORMATS[protocol].trailer);
}

static bool checksum_holds(pw_framer *framer, int protocol, view data, size_t offset, size_t length) {
    pw_protocol_search *search = &framer->binary[protocol];
    uint64_t from = framer->position + offset + FORMATS[protocol].first_summed;
    uint64_t to = framer->position + offset + length - FORMATS[protocol].trailer;
    if (search->summed <= framer->position) {
        search->summed = framer->position;
        search->sums[search->summed % PW_FRAME_WINDOW] = 0;
    }
    for (size_t run; search->summed < to; search->summed += run) {
        size_t next = (size_t)((search->summed + 1) % PW_FRAME_WINDOW), wanted = (size_t)(to - search->summed);
        run = wanted < PW_FRAME_WINDOW - next ? wanted : PW_FRAME_WINDOW - next;
        pw_checksum_run(protocol, search->sums[search->summed % PW_FRAME_WINDOW],
                        data.bytes + (search->summed - framer->position), run, search->sums + next);
    }
    uint32_t before = search->sums[from % PW_FRAME_WINDOW], after = search->sums[to % PW_FRAME_WINDOW];
    return pw_checksum_between(protocol, before, after, (size_t)(to - from)) ==
           stated_checksum(protocol, data.bytes + offset, length);
}

/* Searches the first `length` bytes for frames of the same protocol. No byte is searched twice. */
static verdict judge_inside(pw_framer *framer, int protocol, view data, size_t length) {
    uint64_t *searched = &framer->binary[protocol].searched;
    size_t present = data.size < length ? data.size : length;
    if (*searched <= framer->position) *searched = framer->position + 1;
    for (size_t offset; (offset = (size_t)(*searched - framer->position)) < present; ++*searched) {
        const uint8_t *sync = memchr(data.bytes + offset, FORMATS[protocol].sync, present - offset);
        offset = sync ? (size_t)(sync - data.bytes) : present;
        *searched = framer->position + offset;
        if (!sync) break;
        size_t inner = 0;
        verdict header = read_header(protocol, data.bytes + offset, present - offset, &inner);
        if (header == WAIT && present < length) return WAIT;
        if (header != GOOD || offset + inner > length) continue;
        if (offset + inner > present) return WAIT;
        if (!checksum_holds(framer, protocol, data, offset, inner)) continue;
        if (++framer->inner_frames == INNER_FRAMES_THAT_CONDEMN) return BAD;
    }
    return present < length ? WAIT : GOOD;
}

static verdict judge_binary(pw_framer *framer, int protocol, view data, size_t *length) {
    verdict result = read_header(protocol, data.bytes, data.size, length);
    if (result == GOOD && *length > FORMATS[protocol].longest) return BAD;
    if (result == GOOD) result = judge_inside(framer, protocol, data, *length);
    if (result == GOOD && !checksum_holds(framer, protocol, data, 0, *length)) return BAD;
    return result;
}

static bool is_printable(uint8_t byte) {
    return byte >= ' ' && byte <= '~';
}

static bool spells_in_hex(const uint8_t *digits, size_t count, uint32_t value) {
    for (; count--; value >>= 4) {
        if (digits[count] != "0123456789ABCDEF"[value & 15] && digits[count] != "0123456789abcdef"[value & 15]) {
            return false;
        }
    }
    return true;
}

/* A start character, a name, more text, a star, the checksum in hexadecimal and the line end, if there is one. */
static verdict judge_text(pw_framer *framer, int protocol, view data, bool ended, size_t *length) {
    size_t digits = protocol == PW_NMEA ? 2 : 8;
    size_t longest = protocol == PW_NMEA ? LONGEST_NMEA : PW_FRAME_WINDOW - 16;
    size_t star = framer->text_searched + 1;
    for (;; framer->text_searched = star++) {
        if (star == data.size) return WAIT;
        uint8_t byte = data.bytes[star];
        if (star <= SHORTEST_NAME && (byte < 'A' || byte > 'Z')) return NOISE;
        if (byte == '*') break;
        if (!is_printable(byte) || byte == data.bytes[0] || star == longest) return BAD;
    }
    size_t end = star + 1 + digits;
    if (end > data.size) return WAIT;
    if (end < data.size && data.bytes[end] == '\r') end++;
    if (end == data.size && !ended) return WAIT;
    *length = end + (end < data.size && data.bytes[end] == '\n');
    return spells_in_hex(data.bytes + star + 1, digits, pw_checksum(protocol, data.bytes + 1, star - 1)) ? GOOD : BAD;
}

static verdict judge(pw_framer *framer, view data, bool ended, pw_frame *frame) {
    uint8_t first = data.bytes[0];
    if (first == '#' || first == '%' || (first == '$' && data.size > 1 && data.bytes[1] != '@')) {
        frame->protocol = first == '$' ? PW_NMEA : PW_NOVATEL_ASCII;
        return judge_text(framer, frame->protocol, data, ended, &frame->size);
    }
    for (frame->protocol = 0; frame->protocol < PW_BINARY_PROTOCOLS; frame->protocol++) {
        if (first == FORMATS[frame->protocol].sync) return judge_binary(framer, frame->protocol, data, &frame->size);
    }
    return NOISE;
}

/* Counts once for a bad frame, not again for the false starts in its body. Prompts and replies are not damage,
 * but binary bytes or a checksum's star after a good frame are the remains of a frame that lost its sync. */
static void skip_byte(pw_framer *framer, uint8_t byte, bool starts_bad_frame, size_t claimed_length) {
    bool is_plain = (is_printable(byte) && byte != '*') || byte == '\r' || byte == '\n' || byte == '\t';
    bool is_damage = starts_bad_frame || (!is_plain && framer->frames > 0);
    if (framer->in_damage ? starts_bad_frame && framer->position == framer->damage_end : is_damage) {
        framer->damaged++;
        framer->damage_end = framer->position + claimed_length;
        framer->in_damage = true;
    }
    framer->skipped_bytes++;
    framer->position++;
}

size_t pw_find_frames(pw_framer *framer, const uint8_t *data, size_t size, bool ended, pw_frame *frames,
                      size_t capacity) {
    size_t count = 0;
    uint64_t start = framer->position;
    for (size_t offset; count < capacity && (offset = (size_t)(framer->position - start)) < size;) {
        pw_frame frame = {.offset = offset};
        verdict result = judge(framer, (view){data + offset, size - offset}, ended, &frame);
        if (result == WAIT && !ended) break;
        if (result == GOOD) {
            frames[count++] = frame;
            framer->frames++;
            framer->position += frame.size;
            framer->in_damage = false;
        } else {
            skip_byte(framer, data[offset], result != NOISE, frame.size);
        }
        framer->inner_frames = 0;
        framer->text_searched = 0;
    }
    return count;
}
