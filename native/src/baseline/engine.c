#include "pitwall/engine.h"

#include <math.h>
#include <string.h>

#include "baseline/trust.h"
#include "math/algebra.h"
#include "tuning.h"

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

/* Triple differences cannot see a movement made while the phase was broken. A second filter that knows nothing of the
 * past finds the position again, and takes over if it differs. */
static void challenge(pw_engine *engine, const pw_options *options, const triple_step *step) {
    pw_triple_run *run = &engine->triple, *challenger = &engine->challenger;
    bool broken = !step->outcome.satellites && run->observed_s > 0;
    engine->unchallenged |= broken;
    /* Short breaks wait their turn, or under trees no challenger would ever mature. */
    if (engine->unchallenged && (!challenger->running || (broken && step->interval_s > REGAINING_S))) {
        engine->unchallenged = !pw_start_triple(challenger, &engine->epochs[engine->latest]);
        return;
    }
    if (!challenger->running) return;
    pw_triple_outcome outcome;
    pw_advance_triple(challenger, options->triple_process_m2_s, step->interval_s, step->count, step->increments,
                      &outcome);
    pw_estimate held = pw_triple_estimate(run), found = pw_triple_estimate(challenger);
    bool won = pw_disagreement(&held, &found) > DISAGREEMENT;
    if (won) *run = *challenger;
    if (won || challenger->settled) challenger->running = false;
}

static void report(const pw_estimate *e, int state, int basis, int satellites, pw_position *out) {
    *out = (pw_position){.state = state, .basis = basis, .satellites = satellites};
    for (int i = 0; i < 3; i++) out->baseline_m[i] = e->baseline_m[i], out->sigma_m[i] = sqrt(e->covariance_m2[i][i]);
}

/* A signal's errors cancel from one difference to the next only while it is unbroken. What its slips leave behind does
 * not average out: under trees it leads the filter a metre astray. */
static void count_slips(pw_engine *engine, int64_t slips, int signals, double interval_s) {
    double counted_s = fmin(interval_s, LONGEST_CREDIT_S);
    engine->slips_per_hour += (double)slips / fmax(signals, 1) - engine->slips_per_hour * counted_s / HOUR;
}

static void report_triple(const pw_engine *engine, int satellites, pw_position *out) {
    const pw_triple_run *run = &engine->triple, *challenger = &engine->challenger;
    pw_estimate e = pw_triple_estimate(run), witness = pw_triple_estimate(challenger);
    bool checking = challenger->running && pw_largest_sigma_m(&witness) > CHECKED_M;
    int state = satellites && pw_triple_is_usable(run) ? PW_OK : PW_WEAK_GEOMETRY;
    for (int i = 0; i < 3; i++) e.covariance_m2[i][i] += square(SLIP_BIAS_M * engine->slips_per_hour);
    if (checking) pw_doubt(&e, &witness);
    if (!run->settled || (satellites && (checking || engine->unchallenged))) state = PW_SETTLING;
    report(&e, state, PW_TRIPLE_BASIS, satellites, out);
}

/* In the default engine the triple differences find slips and steps, for which they are kept at the solution. */
static void solve(pw_engine *engine, const pw_options *options, const triple_step *step, pw_position *out) {
    pw_fixed_filter *fixed = &engine->fixed;
    if (options->triple_only) {
        challenge(engine, options, step);
        report_triple(engine, step->outcome.satellites, out);
        return;
    }
    pw_fixed_step(fixed, &options->phase, &engine->epochs[!engine->latest], &engine->epochs[engine->latest],
                  &step->outcome);
    if (!fixed->updated_ns) {
        report(&engine->triple.filter.estimate, PW_SETTLING, PW_TRIPLE_BASIS, step->outcome.satellites, out);
        return;
    }
    engine->triple.filter.estimate = fixed->estimate;
    pw_estimate stated = pw_stated_estimate(fixed);
    report(&stated, fixed->usable ? PW_OK : PW_SETTLING, fixed->is_fixed ? PW_FIXED_BASIS : PW_FLOAT_BASIS,
           fixed->satellites, out);
    if (fixed->is_fixed) out->detectable_m = fixed->held.detectable_m;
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
        int64_t slips = engine->slips;
        step.count = pw_form_increments(before, now, engine->windows, step.increments, &engine->slips);
        count_slips(engine, engine->slips - slips, now->count, step.interval_s);
        pw_advance_triple(triple, options->triple_process_m2_s, step.interval_s, step.count, step.increments,
                          &step.outcome);
        engine->outliers += step.outcome.outliers;
        follow_offset(engine, options, !step.outcome.satellites);
        solve(engine, options, &step, out);
    } else {
        follow_offset(engine, options, false);
        report(&triple->filter.estimate, PW_SETTLING, PW_TRIPLE_BASIS, now->geometry_count, out);
    }
    if (now->common >= PW_FEWEST_SATELLITES && now->orbiting < PW_FEWEST_SATELLITES)
        *out = (pw_position){.state = PW_NO_ORBITS};
    else if (!triple->running || now->geometry_count < PW_FEWEST_SATELLITES)
        *out = (pw_position){.state = PW_WEAK_GEOMETRY};
}

void pw_engine_step(pw_engine *engine, const pw_options *options, const pw_sky *sky, const pw_site *reference,
                    const pw_epoch epochs[2], pw_position *out) {
    /* A checkpoint of the default engine holds phase filters, which would otherwise grow stale. */
    if (options->triple_only && engine->fixed.stage != PW_UNSTARTED) memset(&engine->fixed, 0, sizeof engine->fixed);
    bool repeated[2];
    for (int end = 0; end < 2; end++) repeated[end] = is_repeated(&epochs[end], &engine->phase_sums[end]);
    if (repeated[PW_REFERENCE] || repeated[PW_ROVER])
        *out = (pw_position){.state = repeated[PW_REFERENCE] ? PW_NO_REFERENCE : PW_WEAK_GEOMETRY};
    else
        advance(engine, options, sky, reference, epochs, out);
}

void pw_engine_tie(pw_engine *engine, const pw_options *options, const pw_estimate *given, pw_position *out) {
    double *baseline_m = engine->triple.filter.estimate.baseline_m;
    if (options->triple_only ? distance3(baseline_m, given->baseline_m) < LEAST_SIGMA_M
                             : !pw_tie_anchor(&engine->fixed, given))
        return;
    memcpy(baseline_m, given->baseline_m, sizeof given->baseline_m);
    report(given, out->state, out->basis, out->satellites, out);
}

pw_thresholds pw_alarm_thresholds(void) {
    return (pw_thresholds){ALARM_SIGMAS, ALARM_PROOF_S, SETTLING_SIGMAS, SETTLING_SLIDE_M, HIDDEN_SIGMAS, HIDDEN_CREEP};
}
