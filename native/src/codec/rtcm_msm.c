/* Multiple signal messages, MSM4 to MSM7. */
#include <string.h>

#include "codec/rtcm_fields.h"
#include "pitwall/rtcm.h"

enum { SATELLITE_IDS = 64, SIGNAL_IDS = 32, INVALID_MS = 255, CHANNEL_BIAS = 7, NO_CHANNEL = 15 };
enum { ROUGH_RATE_BITS = 14, FINE_RATE_BITS = 15, TOP_FINE_LOCK = 704 };
#define FINE_RATE_M_S 1e-4

typedef struct {
    unsigned code_bits, phase_bits, lock_bits, cn0_bits;
    double code_m, phase_m, cn0_dbhz; /* the steps */
    bool extended;                    /* with rates and GLONASS channels */
} resolution;

static const resolution MSM4_TO_7[] = {
    {15, 22, 4, 6, 0x1p-24 * LIGHT_M_MS, 0x1p-29 * LIGHT_M_MS, 1, false},
    {15, 22, 4, 6, 0x1p-24 * LIGHT_M_MS, 0x1p-29 * LIGHT_M_MS, 1, true},
    {20, 24, 10, 10, 0x1p-29 * LIGHT_M_MS, 0x1p-31 * LIGHT_M_MS, 0x1p-4, false},
    {20, 24, 10, 10, 0x1p-29 * LIGHT_M_MS, 0x1p-31 * LIGHT_M_MS, 0x1p-4, true},
};

typedef uint32_t column[PW_RTCM_ROWS];

/* All that follows the header, as raw fields. */
typedef struct {
    const resolution *kind;
    int satellites, signals, cells;
    column satellite_mask, signal_mask, cell_mask;
    column whole_ms, info, part_ms, rough_rate;           /* by satellite */
    column code, phase, lock, half_cycle, cn0, fine_rate; /* by cell */
} message;

static const resolution *resolution_of(int number) {
    int msm = number % 10;
    return msm >= 4 && msm <= 7 ? &MSM4_TO_7[msm - 4] : NULL;
}

static void transfer(bit_cursor *bits, column fields, int count, unsigned width) {
    for (int i = 0; i < count; i++) {
        if (bits->target)
            put(bits, width, fields[i]);
        else
            fields[i] = take(bits, width);
    }
}

static int transfer_mask(bit_cursor *bits, column mask, int size) {
    transfer(bits, mask, size, 1);
    int set = 0;
    for (int i = 0; i < size; i++) set += (int)mask[i];
    return set;
}

/* The layout, for reading and writing alike. */
static bool transfer_message(bit_cursor *bits, message *m) {
    m->satellites = transfer_mask(bits, m->satellite_mask, SATELLITE_IDS);
    m->signals = transfer_mask(bits, m->signal_mask, SIGNAL_IDS);
    if (m->satellites * m->signals > PW_RTCM_ROWS) return false;
    m->cells = transfer_mask(bits, m->cell_mask, m->satellites * m->signals);
    transfer(bits, m->whole_ms, m->satellites, 8);
    if (m->kind->extended) transfer(bits, m->info, m->satellites, 4);
    transfer(bits, m->part_ms, m->satellites, 10);
    if (m->kind->extended) transfer(bits, m->rough_rate, m->satellites, ROUGH_RATE_BITS);
    transfer(bits, m->code, m->cells, m->kind->code_bits);
    transfer(bits, m->phase, m->cells, m->kind->phase_bits);
    transfer(bits, m->lock, m->cells, m->kind->lock_bits);
    transfer(bits, m->half_cycle, m->cells, 1);
    transfer(bits, m->cn0, m->cells, m->kind->cn0_bits);
    if (m->kind->extended) transfer(bits, m->fine_rate, m->cells, FINE_RATE_BITS);
    return bits->at <= bits->end;
}

/* The least lock time that an indicator stands for: DF402 doubles with each step, DF407 with every 32. */
static double lock_ms(const resolution *kind, uint32_t indicator) {
    if (kind->lock_bits == 4) return indicator ? 16u << indicator : 0;
    if (indicator > TOP_FINE_LOCK) return (double)NAN;
    return indicator < 32 ? indicator : (32 + indicator % 32) << (indicator / 32 - 1);
}

static uint32_t lock_indicator(const resolution *kind, double locked_ms) {
    uint32_t indicator = 0;
    for (uint32_t bit = 1u << (kind->lock_bits - 1); bit; bit >>= 1)
        if (lock_ms(kind, indicator | bit) <= locked_ms) indicator |= bit;
    return indicator;
}

static double rough_range_m(const message *m, int satellite) {
    if (m->whole_ms[satellite] == INVALID_MS) return (double)NAN;
    return (m->whole_ms[satellite] + m->part_ms[satellite] / 1024.0) * LIGHT_M_MS;
}

static double wavelength_m(const pw_observation *row) {
    double hertz = pw_frequency_hz(row->satellite, row->band, row->channel);
    return hertz > 0 ? LIGHT_M_S / hertz : (double)NAN;
}

static int8_t channel_of(const message *m, int satellite, const pw_msm_system *system, int number) {
    if (system->system != PW_GLONASS) return 0;
    if (!m->kind->extended || m->info[satellite] > CHANNEL_BIAS + 6) return system->channels[number];
    return (int8_t)((int)m->info[satellite] - CHANNEL_BIAS);
}

static void read_cell(const message *m, int satellite, int cell, pw_observation *row) {
    const resolution *kind = m->kind;
    double rough_m = rough_range_m(m, satellite), cycle_m = wavelength_m(row), rate_m_s = (double)NAN;
    if (kind->extended)
        rate_m_s = from_signed(m->rough_rate[satellite], ROUGH_RATE_BITS, 1) +
                   from_signed(m->fine_rate[cell], FINE_RATE_BITS, FINE_RATE_M_S);
    row->code_m = rough_m + from_signed(m->code[cell], kind->code_bits, kind->code_m);
    row->phase_cycles = (rough_m + from_signed(m->phase[cell], kind->phase_bits, kind->phase_m)) / cycle_m;
    row->doppler_hz = (float)(-rate_m_s / cycle_m);
    row->cn0_dbhz = m->cn0[cell] ? (float)(m->cn0[cell] * kind->cn0_dbhz) : NAN;
    row->lock_s = (float)(lock_ms(kind, m->lock[cell]) / 1000);
    row->flags = m->half_cycle[cell] ? PW_HALF_CYCLE : 0;
}

int pw_msm_unpack(const uint8_t *payload, size_t size, pw_msm_system *system, pw_observation rows[PW_RTCM_ROWS]) {
    bit_cursor bits = {.source = payload, .end = 8 * size};
    message m;
    m.kind = resolution_of((int)take(&bits, 12));
    bits.at = 73;
    if (!m.kind || !transfer_message(&bits, &m)) return -1;

    int count = 0, satellite = 0, slot = 0, cell = -1;
    system->unknown_signals = 0;
    for (int id = 0; id < SATELLITE_IDS; id++) {
        if (!m.satellite_mask[id]) continue;
        int number = system->first_satellite + id;
        for (int signal = 0; signal < SIGNAL_IDS; signal++) {
            if (!m.signal_mask[signal] || !m.cell_mask[slot++]) continue;
            cell++;
            if (!system->bands[signal]) system->unknown_signals |= UINT32_C(1) << (31 - signal);
            if (!system->bands[signal] || number >= PW_SYSTEM_SIZE) continue;
            rows[count] = (pw_observation){.satellite = (uint16_t)(system->system * PW_SYSTEM_SIZE + number),
                                           .band = system->bands[signal],
                                           .attribute = system->attributes[signal],
                                           .channel = channel_of(&m, satellite, system, number)};
            read_cell(&m, satellite, cell, &rows[count]);
            if (!isnan(rows[count].code_m) || !isnan(rows[count].phase_cycles)) count++;
        }
        satellite++;
    }
    return count;
}

static void write_satellite(message *m, int satellite, const pw_observation *rows, int count) {
    double parts = (double)NAN, rate_m_s = (double)NAN;
    for (int i = 0; i < count; i++) {
        if (isnan(parts)) parts = round(rows[i].code_m / LIGHT_M_MS * 1024);
        if (isnan(rate_m_s)) rate_m_s = -(double)rows[i].doppler_hz * wavelength_m(&rows[i]);
    }
    uint32_t rough = parts >= 0 && parts < INVALID_MS * 1024 ? (uint32_t)parts : INVALID_MS * 1024;
    m->whole_ms[satellite] = rough / 1024;
    m->part_ms[satellite] = rough % 1024;
    m->rough_rate[satellite] = to_signed(rate_m_s, ROUGH_RATE_BITS, 1);
    if (rows->satellite / PW_SYSTEM_SIZE == PW_GLONASS)
        m->info[satellite] =
            rows->channel == PW_UNKNOWN_CHANNEL ? NO_CHANNEL : (uint32_t)(rows->channel + CHANNEL_BIAS);
}

static void write_cell(message *m, int satellite, int cell, const pw_observation *row) {
    const resolution *kind = m->kind;
    double rough_m = rough_range_m(m, satellite), cycle_m = wavelength_m(row);
    double rough_m_s = from_signed(m->rough_rate[satellite], ROUGH_RATE_BITS, 1);
    double cn0 = round((double)row->cn0_dbhz / kind->cn0_dbhz);
    m->code[cell] = to_signed(row->code_m - rough_m, kind->code_bits, kind->code_m);
    m->phase[cell] = to_signed(row->phase_cycles * cycle_m - rough_m, kind->phase_bits, kind->phase_m);
    m->fine_rate[cell] = to_signed(-(double)row->doppler_hz * cycle_m - rough_m_s, FINE_RATE_BITS, FINE_RATE_M_S);
    m->cn0[cell] = cn0 > 0 ? (uint32_t)fmin(cn0, (1u << kind->cn0_bits) - 1) : 0;
    m->lock[cell] = lock_indicator(kind, round((double)row->lock_s * 1000));
    m->half_cycle[cell] = (row->flags & PW_HALF_CYCLE) != 0;
}

/* Fills the masks and fields. False if the rows are out of order, have no ID or need more than 64 cells. */
static bool write_rows(message *m, int first_satellite, const pw_observation *rows, const uint8_t *ids, int count) {
    for (int i = 0; i < count; i++) {
        if (ids[i] < 1 || ids[i] > SIGNAL_IDS) return false;
        m->signal_mask[ids[i] - 1] = 1;
    }
    int slot = 0, cell = 0;
    for (int satellite = 0, previous_id = -1; cell < count; satellite++) {
        int id = rows[cell].satellite % PW_SYSTEM_SIZE - first_satellite, end = cell;
        if (id <= previous_id) return false;
        m->satellite_mask[previous_id = id] = 1;
        while (end < count && rows[end].satellite == rows[cell].satellite) end++;
        write_satellite(m, satellite, &rows[cell], end - cell);
        for (int signal = 0; signal < SIGNAL_IDS; signal++) {
            if (!m->signal_mask[signal]) continue;
            if (slot == PW_RTCM_ROWS) return false;
            if (cell < end && ids[cell] == signal + 1) {
                m->cell_mask[slot] = 1;
                write_cell(m, satellite, cell, &rows[cell]);
                cell++;
            }
            slot++;
        }
    }
    return true;
}

int pw_msm_pack(pw_msm_header header, const pw_msm_system *system, const pw_observation *rows,
                const uint8_t *signal_ids, int count, uint8_t payload[PW_RTCM_PAYLOAD]) {
    message m = {.kind = resolution_of(header.number)};
    if (!m.kind || !write_rows(&m, system->first_satellite, rows, signal_ids, count)) return -1;
    bit_cursor bits = {.target = memset(payload, 0, PW_RTCM_PAYLOAD), .end = 8 * PW_RTCM_PAYLOAD};
    put(&bits, 12, (uint32_t)header.number);
    put(&bits, 12, (uint32_t)header.station);
    put(&bits, 30, header.time);
    put(&bits, 1, header.more);
    put(&bits, 10, 0); /* issue of data, reserved */
    put(&bits, 2, 2);  /* clock steering: unknown */
    put(&bits, 2, 3);  /* external clock: unknown */
    put(&bits, 4, 0);  /* no smoothing */
    return transfer_message(&bits, &m) ? (int)((bits.at + 7) / 8) : -1;
}
