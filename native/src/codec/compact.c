/* Rows to integer cells and back. This is the format's only floating point: one product and one quotient a value. */
#include <math.h>
#include <string.h>

#include "codec/compact_parts.h"
#include "math/constants.h"

static const int64_t MILLISECOND_NS = 1000000;
static const double PHASE_STEPS_PER_S = 536870912e3; /* 2^29 in a millisecond, as in MSM4 */
static const double GREATEST_STEPS = 7e13;           /* 39 million km, within 2^46 */
static const double LOWEST_CARRIER_HZ = 1176.45e6;

/* An unknown carrier is taken as the lowest, which makes its steps no coarser than any other's. */
static double steps_per_cycle(const pw_observation *row) {
    double hertz = pw_frequency_hz(row->satellite, row->band, row->channel);
    return PHASE_STEPS_PER_S / (hertz > 0 ? hertz : LOWEST_CARRIER_HZ);
}

static double code_steps_per_m(void) {
    return PHASE_STEPS_PER_S / CODE_STEP / LIGHT_M_S;
}

static pw_cell cell_of(const pw_observation *row) {
    pw_cell cell = {.satellite = (int16_t)row->satellite, .channel = row->channel};
    double code = row->code_m * code_steps_per_m(), phase = row->phase_cycles * steps_per_cycle(row);
    if (fabs(code) < GREATEST_STEPS / CODE_STEP) cell.form |= HAS_CODE, cell.code = llround(code);
    if (fabs(phase) < GREATEST_STEPS) cell.form |= HAS_PHASE, cell.phase = llround(phase);
    if (row->cn0_dbhz >= 0 && row->cn0_dbhz <= 255)
        cell.form |= HAS_CN0, cell.cn0_dbhz = (int16_t)lroundf(row->cn0_dbhz);
    if (row->flags & PW_HALF_CYCLE) cell.form |= IS_HALF_CYCLE;
    if (row->flags & PW_LOST_LOCK) cell.form |= IS_LOST;
    if (row->lock_s > 0) cell.lock_s = (int16_t)fminf(row->lock_s, PW_COMPACT_LOCK_S);
    return cell;
}

static pw_observation row_of(const pw_compact *state, const pw_cell *cell) {
    int system = cell->satellite / PW_SYSTEM_SIZE;
    pw_observation row = {
        .satellite = (uint16_t)cell->satellite,
        .band = state->model.bands[system][cell->signal],
        .attribute = state->model.attributes[system][cell->signal],
        .channel = (int8_t)cell->channel,
        .flags =
            (uint8_t)((cell->form & IS_LOST ? PW_LOST_LOCK : 0) | (cell->form & IS_HALF_CYCLE ? PW_HALF_CYCLE : 0)),
        .code_m = cell->form & HAS_CODE ? (double)cell->code / code_steps_per_m() : (double)NAN,
        .doppler_hz = NAN,
        .cn0_dbhz = cell->form & HAS_CN0 ? (float)cell->cn0_dbhz : NAN,
        .lock_s = state->with_locks && cell->form & HAS_PHASE ? (float)cell->lock_s : NAN,
    };
    row.phase_cycles = cell->form & HAS_PHASE ? (double)cell->phase / steps_per_cycle(&row) : (double)NAN;
    return row;
}

/* The place of a row's signal in its constellation's list, where a new one is added. -1 if it can have none. */
static int signal_of(pw_compact_model *model, const pw_observation *row) {
    if (row->satellite >= PW_SATELLITES || row->satellite % PW_SYSTEM_SIZE == 0) return -1;
    int system = row->satellite / PW_SYSTEM_SIZE, count = model->signal_counts[system];
    for (int i = 0; i < count; i++) {
        if (model->bands[system][i] == row->band && model->attributes[system][i] == row->attribute) return i;
    }
    if (count == PW_COMPACT_SIGNALS || !pw_is_signal(row->band, row->attribute)) return -1;
    model->bands[system][count] = row->band;
    model->attributes[system][count] = row->attribute;
    return model->signal_counts[system]++;
}

static int order_of(const pw_cell *cell) {
    return cell->satellite * PW_COMPACT_SIGNALS + cell->signal;
}

/* Keeps the cells sorted. A row with nothing in it needs no cell. False if the row cannot be held. */
static bool add_row(pw_compact *state, const pw_observation *row) {
    pw_cell cell = cell_of(row), *cells = state->cells;
    if (!cell.form) return true;
    int signal = signal_of(&state->model, row), at = state->count;
    if (signal < 0 || at == PW_COMPACT_ROWS) return false;
    cell.signal = (uint8_t)signal;
    while (at && order_of(&cells[at - 1]) > order_of(&cell)) at--;
    if (at && order_of(&cells[at - 1]) == order_of(&cell)) return false;
    memmove(cells + at + 1, cells + at, (size_t)(state->count++ - at) * sizeof cell);
    cells[at] = cell;
    return true;
}

/* The nearest millisecond, which is all that the predictors use, and then the rest. */
static int64_t code_time(pw_compact *state, int64_t time_ns) {
    pw_compact_model *model = &state->model;
    int64_t ms = time_ns / MILLISECOND_NS + (time_ns % MILLISECOND_NS >= MILLISECOND_NS / 2);
    int64_t rest_ns = (time_ns % MILLISECOND_NS + MILLISECOND_NS / 2) % MILLISECOND_NS - MILLISECOND_NS / 2;
    ms = pw_code_number(state, model->epochs ? INTERVAL : FIRST_TIME, NULL, model->time_ms + model->interval_ms, ms);
    rest_ns = pw_code_number(state, TIME_REST, NULL, model->time_rest_ns, rest_ns);
    model->interval_ms = model->epochs ? ms - model->time_ms : 0;
    model->time_ms = ms;
    model->time_rest_ns = rest_ns;
    bool is_time =
        ms >= 0 && ms < INT64_MAX / MILLISECOND_NS && rest_ns >= -MILLISECOND_NS / 2 && rest_ns < MILLISECOND_NS / 2;
    return is_time ? ms * MILLISECOND_NS + rest_ns : -1;
}

static int64_t code_epoch(pw_compact *state, int64_t time_ns, const uint8_t named[PW_SYSTEMS]) {
    time_ns = code_time(state, time_ns);
    state->coder.failed |= time_ns < 0;
    pw_code_layout(state, named);
    pw_code_values(state);
    state->model.epochs++;
    return time_ns;
}

void pw_compact_reset(pw_compact *state, bool with_locks) {
    memset(&state->model, 0, sizeof state->model);
    pw_reset_quantities(state->model.quantities);
    state->with_locks = with_locks;
}

int pw_compact_put(pw_compact *state, int64_t time_ns, const pw_observation *rows, int count) {
    uint8_t named[PW_SYSTEMS];
    memcpy(named, state->model.signal_counts, sizeof named);
    int left_out = state->count = 0;
    for (int i = 0; i < count; i++) left_out += !add_row(state, &rows[i]);
    code_epoch(state, time_ns, named);
    return left_out;
}

int pw_compact_get(pw_compact *state, int64_t *time_ns, pw_observation rows[PW_COMPACT_ROWS]) {
    state->count = 0;
    *time_ns = code_epoch(state, 0, state->model.signal_counts);
    if (state->coder.failed) return -1;
    for (int i = 0; i < state->count; i++) rows[i] = row_of(state, &state->cells[i]);
    return state->count;
}
