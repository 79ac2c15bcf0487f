#include "pitwall/ubx.h"

#include <math.h>
#include <string.h>

/* A row as it is sent. UBX is little-endian, like every processor that we run on. */
typedef struct {
    double code_m, phase_cycles;
    float doppler_hz;
    uint8_t gnss, number, signal, frequency;
    uint16_t lock_ms;
    uint8_t cn0_dbhz, deviations[3], status, reserved;
} rawx_row;
_Static_assert(sizeof(rawx_row) == PW_RAWX_ROW_BYTES, "a row has no padding");

/* The receiver may take off half a cycle as it resolves one. At any other time that is a slip. */
static uint8_t flags_of(uint8_t before, uint8_t status) {
    if (!(status & PW_RAWX_PHASE_VALID)) return 0;
    if (!(status & PW_RAWX_HALF_RESOLVED)) return PW_HALF_CYCLE;
    return (before & PW_RAWX_HALF_RESOLVED) && ((before ^ status) & PW_RAWX_HALF_SUBTRACTED) ? PW_LOST_LOCK : 0;
}

static int8_t note_channel(pw_rawx_reader *reader, int satellite, int frequency) {
    if (satellite / PW_SYSTEM_SIZE != PW_GLONASS) return 0;
    if (frequency > 13) return PW_UNKNOWN_CHANNEL;
    return reader->channels[satellite % PW_SYSTEM_SIZE] = (int8_t)(frequency - 7);
}

size_t pw_read_rawx(pw_rawx_reader *reader, const uint8_t *data, size_t count, pw_observation *rows) {
    size_t written = 0;
    for (size_t i = 0; i < count; i++) {
        rawx_row raw;
        memcpy(&raw, data + i * sizeof raw, sizeof raw);
        if (raw.gnss >= PW_UBX_SYSTEMS || raw.signal >= PW_UBX_SIGNALS) continue;
        uint16_t satellite = reader->satellites[raw.gnss][raw.number];
        if (!satellite) continue;
        uint8_t band = reader->bands[raw.gnss][raw.signal], before = reader->statuses[satellite][raw.signal];
        int8_t channel = note_channel(reader, satellite, raw.frequency);
        reader->statuses[satellite][raw.signal] = raw.status;
        if (!band || !(raw.status & (PW_RAWX_CODE_VALID | PW_RAWX_PHASE_VALID))) continue;
        if (pw_is_geostationary(satellite)) raw.phase_cycles += 0.5; /* as survey receivers have it */
        rows[written++] = (pw_observation){
            .code_m = raw.status & PW_RAWX_CODE_VALID ? raw.code_m : NAN,
            .phase_cycles = raw.status & PW_RAWX_PHASE_VALID ? raw.phase_cycles : NAN,
            .doppler_hz = raw.doppler_hz,
            .cn0_dbhz = raw.cn0_dbhz,
            .lock_s = (float)(raw.lock_ms / 1000.0),
            .satellite = satellite,
            .band = band,
            .attribute = reader->attributes[raw.gnss][raw.signal],
            .channel = channel,
            .flags = flags_of(before, raw.status),
        };
    }
    return written;
}
