/* The observation messages that came before MSM: 1002 and 1004 for GPS, 1010 and 1012 for GLONASS. */
#include "codec/rtcm_fields.h"
#include "pitwall/rtcm.h"

enum { ROLL_OVER_CYCLES = 1500, FIRST_SBAS_ID = 40, LAST_SBAS_ID = 58, SBAS_ID_EXCESS = 20, CHANNEL_BIAS = 7 };
#define CODE_STEP_M 0.02
#define PHASE_STEP_M 0.0005

/* The least lock time that DF013 stands for. Its step doubles after every 24 values. */
static float lock_s(uint32_t indicator) {
    return indicator == 127 ? 937 : (float)(((24 + indicator % 24) << indicator / 24) - 24);
}

static float take_cn0_dbhz(bit_cursor *bits) {
    uint32_t quarters = take(bits, 8);
    return quarters ? (float)quarters / 4 : NAN;
}

/* Sets the phase and the lock time, undoing any roll-over since lock was gained. */
static void set_phase(pw_observation *row, double code_m, double excess_m, uint32_t lock, pw_legacy_history *history) {
    double cycles_per_m = pw_frequency_hz(row->satellite, row->band, row->channel) / LIGHT_M_S;
    row->lock_s = lock_s(lock);
    row->phase_cycles = (double)NAN;
    if (isnan(excess_m) || cycles_per_m == 0) return;
    pw_legacy_carrier *before = &history->carriers[row->satellite][row->band - 1];
    double cycles = excess_m * cycles_per_m;
    if (before->known && (int)lock >= before->lock_indicator)
        cycles += ROLL_OVER_CYCLES * round((before->cycles - cycles) / ROLL_OVER_CYCLES);
    *before = (pw_legacy_carrier){cycles, (int)lock, true};
    row->phase_cycles = code_m * cycles_per_m + cycles;
}

/* 0 if the ID names none. */
static uint16_t satellite_of(int id, bool glonass) {
    if (id >= FIRST_SBAS_ID && id <= LAST_SBAS_ID)
        return glonass ? 0 : (uint16_t)(PW_SBAS * PW_SYSTEM_SIZE + id - SBAS_ID_EXCESS);
    return id && id < FIRST_SBAS_ID ? (uint16_t)((glonass ? PW_GLONASS : PW_GPS) * PW_SYSTEM_SIZE + id) : 0;
}

/* Returns the number of rows, up to two. */
static int read_satellite(bit_cursor *bits, bool glonass, bool dual, pw_legacy_history *history, pw_observation *rows) {
    pw_observation row = {.satellite = satellite_of((int)take(bits, 6), glonass), .band = 1, .doppler_hz = NAN};
    row.attribute = take(bits, 1) ? 'P' : 'C';
    int channel = glonass ? (int)take(bits, 5) - CHANNEL_BIAS : 0;
    row.channel = (int8_t)(channel <= 6 ? channel : PW_UNKNOWN_CHANNEL);
    double code_m = take(bits, glonass ? 25 : 24) * CODE_STEP_M;
    double excess_m = from_signed(take(bits, 20), 20, PHASE_STEP_M);
    uint32_t lock = take(bits, 7);
    code_m += (glonass ? 2 * take(bits, 7) : take(bits, 8)) * LIGHT_M_MS;
    row.cn0_dbhz = take_cn0_dbhz(bits);
    row.code_m = code_m;
    set_phase(&row, code_m, excess_m, lock, history);
    int count = 0;
    if (row.satellite && !isnan(excess_m)) rows[count++] = row; /* else the L1 code is only a base for L2 */
    if (!dual) return count;

    row.band = 2;
    row.attribute = (uint8_t)(glonass ? "CPPP" : "XPDW")[take(bits, 2)];
    row.code_m = code_m + from_signed(take(bits, 14), 14, CODE_STEP_M);
    excess_m = from_signed(take(bits, 20), 20, PHASE_STEP_M);
    set_phase(&row, code_m, excess_m, take(bits, 7), history);
    row.cn0_dbhz = take_cn0_dbhz(bits);
    bool has_l2 = row.satellite && row.satellite / PW_SYSTEM_SIZE != PW_SBAS;
    if (has_l2 && !(isnan(row.code_m) && isnan(row.phase_cycles))) rows[count++] = row;
    return count;
}

int pw_legacy_unpack(const uint8_t *payload, size_t size, pw_legacy_history *history,
                     pw_observation rows[PW_RTCM_ROWS]) {
    bit_cursor bits = {.source = payload, .end = 8 * size};
    uint32_t number = take(&bits, 12);
    bool glonass = number == 1010 || number == 1012, dual = number == 1004 || number == 1012;
    bits.at += glonass ? 40 : 43; /* station, time, synchronous flag */
    uint32_t satellites = take(&bits, 5);
    bits.at += 4; /* smoothing */
    if (bits.at + satellites * ((glonass ? 79u : 74u) + (dual ? 51u : 0u)) > bits.end) return -1;
    int count = 0;
    while (satellites--) count += read_satellite(&bits, glonass, dual, history, &rows[count]);
    return count;
}
