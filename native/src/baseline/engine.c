#include "pitwall/engine.h"

#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"

static const double CHALLENGE_TEST = 60, CHALLENGE_TIME_S = 2 * 3600, LONG_BREAK_S = 120;
/* Triple differences lag behind slow movement, so they stand in for the other filter only briefly. */
static const int64_t LONGEST_FALLBACK_NS = 600 * SECOND_NS;

typedef struct {
    double interval_s;
    int count;
    pw_increment increments[PW_MAX_DIFFERENCES];
    pw_triple_outcome outcome;
} triple_step;

/* The model is linear only near its baseline, so iterate, starting at the reference. No header position is needed. */
static void cold_start(pw_triple_run *run, pw_setting *setting, const pw_epoch epochs[2], const pw_differences *before,
                       pw_differences *now) {
    for (int pass = 0; pass < 8 && pw_start_triple(run, now); pass++) {
        double step_m[3];
        for (int i = 0; i < 3; i++) step_m[i] = run->filter.estimate.baseline_m[i] - setting->near_m[i];
        add_scaled(3, 1, step_m, setting->near_m);
        pw_form_differences(setting, epochs, before, now);
        if (dot3(step_m, step_m) < 1) return;
    }
    run->running = false;
}

/* Triple differences cannot see a movement made while the phase was broken, and integers can be wrong. A second
 * filter that knows nothing of the past shows both. True if it contradicts the solution. */
static bool challenge(pw_engine *engine, const pw_options *options, const triple_step *step) {
    pw_triple_run *challenger = &engine->challenger;
    bool broken = !step->outcome.satellites && engine->triple.observed_s > 0;
    engine->unchallenged |= broken || (!options->triple_only && !challenger->running);
    /* Short breaks wait their turn, or under trees no challenger would ever mature. */
    if (engine->unchallenged && (!challenger->running || (broken && step->interval_s > LONG_BREAK_S))) {
        engine->unchallenged = !pw_start_triple(challenger, &engine->epochs[engine->latest]);
        return false;
    }
    if (!challenger->running) return false;
    pw_triple_outcome outcome;
    pw_advance_triple(challenger, options->triple_process_m2_s, step->interval_s, step->count, step->increments,
                      &outcome);
    bool won = pw_disagreement(&engine->triple.filter.estimate, &challenger->filter.estimate) > CHALLENGE_TEST;
    /* Under trees it drifts by decimetres, so there it only raises a doubt. */
    bool believed = !engine->handed_ns && (!engine->fixed.anchored_ns || pw_site_is_clean(&engine->fixed));
    if (won && believed) engine->triple = *challenger;
    if (won || challenger->observed_s > CHALLENGE_TIME_S) challenger->running = false;
    return won;
}

static void report(const pw_estimate *e, int state, int basis, int satellites, pw_position *out) {
    *out = (pw_position){.state = state, .basis = basis, .satellites = satellites};
    for (int i = 0; i < 3; i++) out->baseline_m[i] = e->baseline_m[i], out->sigma_m[i] = sqrt(e->covariance_m2[i][i]);
}

static void report_triple(const pw_engine *engine, const pw_options *options, int satellites, pw_position *out) {
    const pw_triple_run *run = &engine->triple;
    int64_t time_ns = engine->epochs[engine->latest].time_ns;
    int state = PW_SETTLING;
    if (options->triple_only && run->settled)
        state = satellites && pw_triple_is_usable(run) ? PW_OK : PW_WEAK_GEOMETRY;
    else if (engine->fixed.anchored_ns && engine->handed_ns && time_ns - engine->handed_ns < LONGEST_FALLBACK_NS)
        state = PW_OK;
    report(&run->filter.estimate, state, PW_TRIPLE_BASIS, satellites, out);
}

/* The triple-difference filter is kept at the better solution, so that it takes over with no jump. */
static void solve(pw_engine *engine, const pw_options *options, const triple_step *step, pw_position *out) {
    const pw_differences *now = &engine->epochs[engine->latest];
    pw_fixed_filter *fixed = &engine->fixed;
    if (!step->outcome.satellites) engine->handed_ns = 0;
    fixed->doubted |= challenge(engine, options, step);
    if (!options->triple_only) pw_fixed_step(fixed, &options->phase, now, &step->outcome);
    if (!fixed->usable || (!step->outcome.satellites && fixed->updated_ns != now->time_ns)) {
        report_triple(engine, options, step->outcome.satellites, out);
        return;
    }
    engine->triple.filter.estimate = fixed->estimate;
    engine->handed_ns = now->time_ns;
    report(&fixed->estimate, fixed->anchored_ns ? PW_OK : PW_SETTLING,
           fixed->stage == PW_FIXED ? PW_FIXED_BASIS : PW_FLOAT_BASIS, fixed->satellites, out);
    out->detectable_m = fixed->phase.motion.detectable_m;
}

/* A receiver that has hung may go on sending its last measurements under new time tags. */
static bool is_repeated(const pw_epoch *epoch, double *last_sum) {
    double sum = 0;
    for (const pw_observation *row = epoch->rows; row < epoch->rows + epoch->count; row++)
        if (isfinite(row->phase_cycles)) sum += row->phase_cycles;
    bool repeated = sum != 0 && sum == *last_sum;
    *last_sum = sum;
    return repeated;
}

/* A checkpoint of the default engine holds a phase filter, whose last position would otherwise stand for ever. */
static void drop_phase_filter(pw_engine *engine) {
    memset(&engine->fixed, 0, sizeof engine->fixed);
    engine->handed_ns = 0;
}

/* Triple differences cannot see that an antenna was raised during a break, so they take the stated change on trust. */
static void follow_offset(pw_engine *engine, const pw_options *options, bool broken) {
    double *baseline_m = engine->triple.filter.estimate.baseline_m;
    for (int i = 0; i < 3; i++) {
        if (broken) baseline_m[i] += options->offset_m[i] - engine->offset_m[i];
        engine->offset_m[i] = options->offset_m[i];
    }
}

static void advance(pw_engine *engine, const pw_options *options, const pw_sky *sky, const pw_site *reference,
                    const pw_epoch epochs[2], pw_position *out) {
    pw_triple_run *triple = &engine->triple;
    pw_differences *before = &engine->epochs[engine->latest];
    engine->latest = !engine->latest;
    pw_differences *now = &engine->epochs[engine->latest];
    pw_setting setting = {.sky = sky, .reference = reference, .sin_mask = options->sin_mask};
    bool was_running = triple->running;
    if (was_running) memcpy(setting.near_m, triple->filter.estimate.baseline_m, sizeof setting.near_m);
    pw_form_differences(&setting, epochs, before, now);
    if (!triple->running) cold_start(triple, &setting, epochs, before, now);
    if (options->antennas) pw_apply_antennas(options->antennas, now);
    if (was_running) {
        triple_step step;
        step.interval_s = (double)(now->time_ns - before->time_ns) * 1e-9;
        pw_rebase_differences(&setting, before);
        step.count = pw_form_increments(before, now, engine->windows, step.increments, &engine->slips);
        pw_advance_triple(triple, options->triple_process_m2_s, step.interval_s, step.count, step.increments,
                          &step.outcome);
        engine->outliers += step.outcome.outliers;
        follow_offset(engine, options, !step.outcome.satellites);
        solve(engine, options, &step, out);
    } else {
        follow_offset(engine, options, false);
        report_triple(engine, options, now->geometry_count, out);
    }
    if (now->common >= PW_FEWEST_SATELLITES && now->orbiting < PW_FEWEST_SATELLITES)
        *out = (pw_position){.state = PW_NO_ORBITS};
    else if (!triple->running || now->geometry_count < PW_FEWEST_SATELLITES)
        *out = (pw_position){.state = PW_WEAK_GEOMETRY};
}

void pw_engine_step(pw_engine *engine, const pw_options *options, const pw_sky *sky, const pw_site *reference,
                    const pw_epoch epochs[2], pw_position *out) {
    if (options->triple_only && engine->fixed.stage != PW_UNSTARTED) drop_phase_filter(engine);
    bool repeated[2];
    for (int end = 0; end < 2; end++) repeated[end] = is_repeated(&epochs[end], &engine->phase_sums[end]);
    if (repeated[PW_REFERENCE] || repeated[PW_ROVER])
        *out = (pw_position){.state = repeated[PW_REFERENCE] ? PW_NO_REFERENCE : PW_WEAK_GEOMETRY};
    else
        advance(engine, options, sky, reference, epochs, out);
}
