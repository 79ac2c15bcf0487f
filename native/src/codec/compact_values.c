/* Code, phase and C/N0. Each is expected at the receiver's clock, plus its satellite's range, plus its own offset.
 * One signal of a satellite leads: what it misses by corrects the range, which leaves the others only their noise. */
#include "codec/compact_parts.h"

enum { MATURE = 3, SURPRISE_BITS = 5, CODE_JUMP = 1 << 18 /* 146 m */, TYPICAL_CN0_DBHZ = 42 };
static const int64_t TYPICAL_CODE = INT64_C(78) << 24;

/* The cells of one satellite. */
typedef struct {
    pw_cell *first, *end;
    pw_satellite_past *past;
    pw_cell *lead; /* NULL if no signal has a past */
    bool by_phase;
} group;

static pw_signal_past *past_of(const group *g, const pw_cell *cell) {
    return &g->past->signals[cell->signal];
}

static bool goes_on(const group *g, const pw_cell *cell, int part) {
    return cell->form & past_of(g, cell)->known & part && !(part == HAS_PHASE && cell->form & IS_LOST);
}

static pw_cell *first_to_go_on(const group *g, int part) {
    for (pw_cell *cell = g->first; cell < g->end; cell++) {
        if (goes_on(g, cell, part)) return cell;
    }
    return NULL;
}

static group group_at(pw_compact *state, pw_cell *first) {
    group g = {.first = first, .end = first, .past = &state->satellites[first->satellite]};
    while (g.end < state->cells + state->count && g.end->satellite == first->satellite) g.end++;
    g.lead = first_to_go_on(&g, HAS_PHASE);
    g.by_phase = g.lead != NULL;
    if (!g.lead) g.lead = first_to_go_on(&g, HAS_CODE);
    return g;
}

static int64_t expected_phase(const pw_compact_model *model, const group *g, const pw_cell *cell) {
    return model->clock + g->past->range + past_of(g, cell)->phase_offset;
}

static int64_t expected_code(const pw_compact_model *model, const group *g, const pw_cell *cell) {
    return model->clock + model->code_clock + g->past->range + past_of(g, cell)->code_offset;
}

static int64_t lead_miss(const pw_compact_model *model, const group *g) {
    return pw_wrapped(g->by_phase ? g->lead->phase - expected_phase(model, g, g->lead)
                                  : CODE_STEP * g->lead->code - expected_code(model, g, g->lead));
}

static void insert_sorted(int64_t *values, int count, int64_t value) {
    for (; count && values[count - 1] > value; count--) values[count] = values[count - 1];
    values[count] = value;
}

/* The writer's choice: the median of what the codes have moved by and the phases have not, if that is a jump. */
static int64_t code_jump(pw_compact *state) {
    int64_t jumps[PW_SATELLITES];
    int count = 0;
    for (pw_cell *cell = state->cells; cell < state->cells + state->count;) {
        group g = group_at(state, cell);
        if (g.by_phase && goes_on(&g, g.lead, HAS_CODE)) {
            int64_t miss = CODE_STEP * g.lead->code - expected_code(&state->model, &g, g.lead);
            insert_sorted(jumps, count++, pw_wrapped(miss - lead_miss(&state->model, &g)));
        }
        cell = g.end;
    }
    return count && (jumps[count / 2] > CODE_JUMP || jumps[count / 2] < -CODE_JUMP) ? jumps[count / 2] : 0;
}

/* The writer's choice: the median miss of those satellites that are best foreseen. */
static int64_t clock_step(pw_compact *state) {
    int64_t misses[PW_SATELLITES];
    int count = 0, best = 0;
    for (pw_cell *cell = state->cells; cell < state->cells + state->count;) {
        group g = group_at(state, cell);
        int rank = 2 * (g.past->age < MATURE ? g.past->age : MATURE) + g.by_phase;
        if (g.lead && rank > best) best = rank, count = 0;
        if (g.lead && rank == best) {
            int64_t change = pw_expected_change(g.past, state->model.time_ms);
            insert_sorted(misses, count++, lead_miss(&state->model, &g) - change);
        }
        cell = g.end;
    }
    return count ? misses[count / 2] : 0;
}

static void code_clocks(pw_compact *state) {
    pw_compact_model *model = &state->model;
    bool writing = !state->coder.reading;
    int64_t jump = pw_code_number(state, CODE_CLOCK, NULL, 0, writing ? code_jump(state) : 0);
    model->code_clock = pw_wrapped(model->code_clock + jump);
    model->clock_step = pw_code_number(state, CLOCK, NULL, model->clock_step, writing ? clock_step(state) : 0);
    model->clock = pw_wrapped(model->clock + model->clock_step);
}

/* Codes the lead, and moves the satellite's range to it. */
static void code_range(pw_compact *state, const group *g) {
    pw_compact_model *model = &state->model;
    pw_satellite_past *past = g->past;
    int64_t change = pw_expected_change(past, model->time_ms), step = g->by_phase ? 1 : CODE_STEP;
    int64_t expected = ((g->by_phase ? expected_phase : expected_code)(model, g, g->lead) + change) / step;
    int64_t *value = g->by_phase ? &g->lead->phase : &g->lead->code;
    bool is_mature = past->age >= MATURE;
    pw_scale *scale = is_mature ? &past->scales[g->by_phase] : NULL;
    int kind = is_mature ? RANGE_BY_CODE + g->by_phase : RANGE_AT_AGE_0 + past->age;
    *value = pw_code_number(state, (quantity)kind, scale, expected, *value);
    bool is_surprise = scale && pw_bit_length(*value - expected) > scale->mean / 16 + SURPRISE_BITS;
    change = lead_miss(model, g);
    pw_learn_change(past, model->time_ms, change, is_surprise);
    past->range = pw_wrapped(past->range + change);
}

/* A new code is expected at `neighbour`, the code before it. Returns the satellite's last code. */
static int64_t code_codes(pw_compact *state, const group *g, int64_t neighbour) {
    quantity novel = FIRST_CODE;
    for (pw_cell *cell = g->first; cell < g->end; cell++) {
        if (!(cell->form & HAS_CODE)) continue;
        pw_signal_past *past = past_of(g, cell);
        int64_t expected = expected_code(&state->model, g, cell);
        bool is_known = past->known & HAS_CODE;
        if (!is_known) {
            cell->code = pw_code_number(state, novel, NULL, neighbour, cell->code);
        } else if (g->by_phase || cell != g->lead) {
            cell->code = pw_code_number(state, CODE, &past->code_scale, expected / CODE_STEP, cell->code);
        }
        int64_t miss = pw_wrapped(CODE_STEP * cell->code - expected);
        bool is_noise = is_known && miss < CODE_JUMP && miss > -CODE_JUMP;
        past->code_offset = pw_wrapped(past->code_offset + (is_noise ? miss * 3 / 4 : miss));
        neighbour = cell->code;
        novel = NEXT_CODE;
    }
    return neighbour;
}

/* A new phase is expected at `neighbour`: the satellite's code, or its phase before this one. */
static void code_phases(pw_compact *state, const group *g, int64_t neighbour) {
    quantity novel = FIRST_AMBIGUITY;
    for (pw_cell *cell = g->first; cell < g->end; cell++) {
        if (!(cell->form & HAS_PHASE)) continue;
        pw_signal_past *past = past_of(g, cell);
        int64_t expected = expected_phase(&state->model, g, cell);
        if (!(past->known & HAS_PHASE)) {
            cell->phase = pw_code_number(state, novel, NULL, neighbour, cell->phase);
        } else if (cell->form & IS_LOST) {
            cell->phase = pw_code_number(state, SLIP, NULL, expected, cell->phase);
        } else if (cell != g->lead) {
            cell->phase = pw_code_number(state, PHASE, &past->phase_scale, expected, cell->phase);
        }
        past->phase_offset = pw_wrapped(past->phase_offset + cell->phase - expected);
        neighbour = cell->phase;
        novel = NEXT_AMBIGUITY;
    }
}

static void code_strengths(pw_compact *state, const group *g) {
    int16_t neighbour_dbhz = TYPICAL_CN0_DBHZ;
    for (pw_cell *cell = g->first; cell < g->end; cell++) {
        if (!(cell->form & HAS_CN0)) continue;
        pw_signal_past *past = past_of(g, cell);
        int64_t dbhz = past->known & HAS_CN0
                           ? pw_code_number(state, CN0, &past->cn0_scale, past->cn0_dbhz, cell->cn0_dbhz)
                           : pw_code_number(state, FIRST_CN0, NULL, neighbour_dbhz, cell->cn0_dbhz);
        neighbour_dbhz = past->cn0_dbhz = cell->cn0_dbhz = (uint8_t)dbhz;
    }
}

void pw_code_values(pw_compact *state) {
    if (state->model.epochs) code_clocks(state);
    int64_t code = TYPICAL_CODE;
    for (pw_cell *cell = state->cells; cell < state->cells + state->count;) {
        group g = group_at(state, cell);
        if (g.lead) code_range(state, &g);
        code = code_codes(state, &g, code);
        code_phases(state, &g, CODE_STEP * code);
        code_strengths(state, &g);
        g.past->time_ms = state->model.time_ms;
        for (; cell < g.end; cell++) past_of(&g, cell)->known |= cell->form;
    }
}
