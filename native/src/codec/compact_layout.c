/* What an epoch holds, as changes from the epoch before: signals, satellites, and the form of each cell. */
#include <string.h>

#include "codec/compact_parts.h"

static const int HIGHEST_COMMON_NUMBER = 36;

bool pw_is_signal(int band, int attribute) {
    return band >= 1 && band <= 9 && attribute >= 'A' && attribute <= 'Z';
}

static void code_new_signals(pw_compact *state, int system, int named) {
    pw_coder *coder = &state->coder;
    pw_compact_model *model = &state->model;
    int at = named;
    while (at < PW_COMPACT_SIGNALS && pw_code_bit(coder, &model->new_signal, at < model->signal_counts[system])) {
        model->bands[system][at] = (uint8_t)pw_code_bits(coder, 4, model->bands[system][at]);
        model->attributes[system][at] = (uint8_t)('@' + pw_code_bits(coder, 5, model->attributes[system][at]));
        coder->failed |= !pw_is_signal(model->bands[system][at], model->attributes[system][at]);
        at++;
    }
    model->signal_counts[system] = (uint8_t)at;
}

static void code_view(pw_compact *state, int system, uint64_t view) {
    pw_compact_model *model = &state->model;
    uint64_t before = model->in_view[system];
    if (!pw_code_bit(&state->coder, &model->new_view, view != before)) return;
    model->in_view[system] = 0;
    for (int number = 1; number < PW_SYSTEM_SIZE; number++) {
        pw_odds *odds = &model->view[before >> number & 1][number > HIGHEST_COMMON_NUMBER];
        model->in_view[system] |= (uint64_t)pw_code_bit(&state->coder, odds, view >> number & 1) << number;
    }
}

static uint8_t code_form(pw_compact *state, pw_signal_past *past, bool is_new, uint8_t form) {
    pw_compact_model *model = &state->model;
    past->fickle = pw_code_bit(&state->coder, &model->new_form[is_new ? 2 : past->fickle], form != past->form);
    if (!past->fickle) return past->form;
    int changes = 0;
    for (int i = 0; i < PW_COMPACT_FORM_BITS; i++) {
        pw_odds *odds = &model->form[i][past->form >> i & 1][changes != 0];
        changes |= pw_code_bit(&state->coder, odds, (form ^ past->form) >> i & 1) << i;
    }
    return past->form ^= (uint8_t)changes;
}

/* A new signal is expected on the channel of the cell before it. */
static void code_channel(pw_compact *state, pw_signal_past *past, pw_cell *cell) {
    bool is_first = cell == state->cells || cell[-1].satellite != cell->satellite;
    if (!past->known && !is_first) past->channel = cell[-1].channel;
    if (pw_code_bit(&state->coder, &state->model.new_channel[is_first], cell->channel != past->channel)) {
        int64_t channel = pw_code_number(state, CHANNEL, NULL, 0, cell->channel);
        state->coder.failed |= channel < INT8_MIN || channel > INT8_MAX;
        past->channel = state->coder.failed ? 0 : (int16_t)channel;
    }
    cell->channel = past->channel;
}

/* Most locks are at the ceiling, and the others tend to have started together. */
static void code_locks(pw_compact *state) {
    pw_coder *coder = &state->coder;
    int16_t young_s = 0;
    for (pw_cell *cell = state->cells; cell < state->cells + state->count; cell++) {
        if (!(cell->form & HAS_PHASE)) continue;
        bool is_young = pw_code_bit(coder, &state->model.lock[0], cell->lock_s < PW_COMPACT_LOCK_S);
        if (is_young && pw_code_bit(coder, &state->model.lock[1], cell->lock_s != young_s)) {
            young_s = (int16_t)pw_code_bits(coder, 8, (uint64_t)cell->lock_s);
        }
        cell->lock_s = is_young ? young_s : PW_COMPACT_LOCK_S;
    }
}

/* A new satellite is expected to have the signals of `neighbour`. Returns the place after its last cell. */
static int code_satellite(pw_compact *state, int satellite, const pw_satellite_past *neighbour, int at) {
    int system = satellite / PW_SYSTEM_SIZE;
    uint64_t bit = UINT64_C(1) << satellite % PW_SYSTEM_SIZE;
    bool is_new = !(state->model.known[system] & bit);
    pw_satellite_past *past = &state->satellites[satellite];
    if (is_new) memset(past, 0, sizeof *past);
    state->model.known[system] |= bit;
    for (uint8_t signal = 0; signal < state->model.signal_counts[system]; signal++) {
        pw_signal_past *own = &past->signals[signal];
        if (is_new) own->form = neighbour ? neighbour->signals[signal].form : HAS_CODE | HAS_PHASE | HAS_CN0;
        pw_cell *cell = state->cells + at;
        bool is_there = at < state->count && cell->satellite == satellite && cell->signal == signal;
        uint8_t form = code_form(state, own, is_new, is_there ? cell->form : 0);
        state->coder.failed |= form && at == PW_COMPACT_ROWS;
        if (!form || at == PW_COMPACT_ROWS) continue;
        if (state->coder.reading) *cell = (pw_cell){.satellite = (int16_t)satellite, .signal = signal, .form = form};
        if (system == PW_GLONASS) code_channel(state, own, cell);
        at++;
    }
    return at;
}

void pw_code_layout(pw_compact *state, const uint8_t named[PW_SYSTEMS]) {
    uint64_t views[PW_SYSTEMS] = {0};
    for (const pw_cell *cell = state->cells; cell < state->cells + state->count; cell++) {
        views[cell->satellite / PW_SYSTEM_SIZE] |= UINT64_C(1) << cell->satellite % PW_SYSTEM_SIZE;
    }
    int at = 0;
    for (int system = 0; system < PW_SYSTEMS; system++) {
        code_new_signals(state, system, named[system]);
        if (!state->model.signal_counts[system]) continue;
        code_view(state, system, views[system]);
        const pw_satellite_past *neighbour = NULL;
        for (int number = 1; number < PW_SYSTEM_SIZE; number++) {
            if (!(state->model.in_view[system] >> number & 1)) continue;
            at = code_satellite(state, system * PW_SYSTEM_SIZE + number, neighbour, at);
            neighbour = &state->satellites[system * PW_SYSTEM_SIZE + number];
        }
    }
    state->count = at;
    if (state->with_locks) code_locks(state);
}
