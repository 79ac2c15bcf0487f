#include "pitwall/fix_state.h"

#include <math.h>
#include <string.h>

#include "baseline/code_baseline.h"
#include "baseline/integers.h"
#include "baseline/sampling.h"
#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"
#include "math/constants.h"

static const int64_t UPDATE_NS = 9900000000; /* faster epochs add little, as multipath changes over minutes */
static const int64_t SAMPLE_NS = 59 * SECOND_NS, SEARCH_NS = 600 * SECOND_NS, CODE_NS = 29 * SECOND_NS;
static const double LONGEST_CREDIT_S = 30; /* of one interval towards any wait: a gap proves nothing */
static const double CODE_START_M = 30, KNOWN_SIGMA_M = 0.02;
static const double CODE_DISTRUST = 9, CODE_WEARING_S = 300; /* on its variance, which grows by as much in that time */
static const double SAME_FIX_M = 0.03, SAME_PLACE_M = 0.06;  /* between two fixes; and after a loss, or from a peak */
static const double CLEAN_MULTIPATH = 4, CLEAN_LENGTH_M = 3000; /* the first is a factor on the a priori variance */
static const double SETTLING_S = 600, DOUBTFUL_SETTLING_S = 2700, ROUGH_SETTLING_S = 5400, SURE_HEIGHT = 0.85;
/* At a clean site many ambiguities give a sure answer sooner, whether it is a fix or the lack of one. */
static const double VALIDATION_S = 59, QUICK_VALIDATION_S = 29, REGAINING_S = 120, GUARD_S = 3600;
static const int MANY = 10, FEWEST_SAMPLES = 100;
static const int KEEPING_DIRECTIONS = 2, USABLE_DIRECTIONS = 3;
/* A wrong fix sheds its signals as the satellites move. */
static const double LEAST_SHARE = 0.5, SHARE_TIME_S = 300, LARGEST_SHARE_GAIN = 0.2;
static const double MATURE_FLOAT_S = 1800, FIRST_SIGHTING_S = 1e-3;
static const int TILES_AT_ONCE = 2;
static const double FLOAT_SETTLING_S = 2 * 3600, FLOAT_SIGMA_M = 0.03; /* for a baseline that cannot be fixed */

static const double *position_m(const pw_fixed_filter *f) {
    return f->phase.model.kalman.vectors[0] + PW_BASELINE;
}

static double distance_m(const double a[3], const double b[3]) {
    return sqrt(square(a[0] - b[0]) + square(a[1] - b[1]) + square(a[2] - b[2]));
}

static bool is_at(const pw_fixed_filter *f, const double place_m[3]) {
    return distance_m(place_m, position_m(f)) < SAME_PLACE_M;
}

static double credit_s(double interval_s) {
    return fmin(interval_s, LONGEST_CREDIT_S);
}

static void forget_samples(pw_fixed_filter *f) {
    f->history.count = f->history.next = 0;
}

static void enter(pw_fixed_filter *f, int stage) {
    f->stage = stage;
    f->stage_s = f->candidate_s = 0;
    f->share = 1;
}

bool pw_site_is_clean(const pw_fixed_filter *f) {
    return f->phase.model.noise.multipath < log(CLEAN_MULTIPATH) &&
           pw_baseline_length_m(&f->phase.model) < CLEAN_LENGTH_M;
}

/* The code's errors last for minutes, so it is taken seldom, and with less trust as time goes on. */
static void use_code(pw_fixed_filter *f, const pw_differences *epoch) {
    pw_estimate code;
    if (epoch->time_ns - f->code_ns < CODE_NS || !pw_code_baseline(epoch, &code)) return;
    f->code_ns = epoch->time_ns;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) code.covariance_m2[i][j] *= CODE_DISTRUST * (1 + f->stage_s / CODE_WEARING_S);
    pw_observe_baseline(&f->phase, &code);
}

static void restart(pw_fixed_filter *f, const pw_phase_options *options, const double baseline_m[3], double sigma_m,
                    int stage) {
    pw_restart_phase(&f->phase, options, baseline_m, sigma_m);
    enter(f, stage);
    f->held_s = 0;
    f->usable = f->proven = false;
}

static bool is_failing(const pw_fixed_filter *f) {
    if (f->stage == PW_FIXED) return f->share < LEAST_SHARE;
    return f->stage == PW_REGAINING && f->stage_s > REGAINING_S;
}

/* At a rough site the fix comes and goes, and a cold start is slow and may be wrong. So the position is given up
 * only when the ambiguity function has the samples to speak, and does not speak for it. */
static bool is_lost(pw_fixed_filter *f) {
    if (f->stage == PW_UNSTARTED) return true;
    if (!is_failing(f)) return false;
    if (pw_site_is_clean(f) || !f->proven) return true;
    if (f->history.count < FEWEST_SAMPLES) return f->stage_s > DOUBTFUL_SETTLING_S;
    pw_peak peak = pw_climb(&f->history, position_m(f));
    if (!pw_is_high(&peak) || !is_at(f, peak.baseline_m)) return true;
    enter(f, f->stage);
    return false;
}

static bool start_from_code(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *epoch) {
    pw_estimate code;
    if (!pw_code_baseline(epoch, &code)) return false;
    restart(f, options, code.baseline_m, CODE_START_M, PW_ACQUIRING);
    f->code_ns = 0;
    return true;
}

/* From the code, a fix must give the same position for a while. From a known position, that position is the proof. */
static void acquire(pw_fixed_filter *f, const pw_differences *epoch, double interval_s) {
    int guarded = f->phase.motion.guarded;
    integer_set set = {.signature = guarded - 1};
    bool found = pw_resolve_sky(&f->phase.model, epoch, f->turn, &set);
    if (!found && guarded) {
        set.step_m = KNOWN_SIGMA_M;
        found = pw_resolve_sky(&f->phase.model, epoch, f->turn, &set);
    }
    bool same = found && f->candidate_s > 0 && distance_m(set.baseline_m, f->candidate_m) < SAME_FIX_M;
    f->candidate_s = same ? f->candidate_s + credit_s(interval_s) : found ? FIRST_SIGHTING_S : 0;
    f->turn += !found;
    if (!same) memcpy(f->candidate_m, set.baseline_m, sizeof f->candidate_m);
    if (!found && guarded && pw_site_is_clean(f) && set.offered >= MANY)
        f->stage_s = INFINITY; /* it is not where it was */
    bool sure = pw_site_is_clean(f) && set.count >= MANY;
    bool validated = f->stage != PW_ACQUIRING || f->candidate_s >= (sure ? QUICK_VALIDATION_S : VALIDATION_S);
    if (!found || !validated) return;
    pw_fix_set(&f->phase.model, &set);
    if (f->anchored_ns && f->interrupted) { /* it may have moved unseen, away from where the samples were taken */
        f->proven |= sure;
        if (!f->proven && f->stage == PW_ACQUIRING && !is_at(f, f->known_m)) forget_samples(f);
    }
    if (!guarded) pw_forget_steps(&f->phase.motion, &f->phase.model.kalman);
    enter(f, PW_FIXED);
}

static void keep_fix(pw_fixed_filter *f, const pw_differences *epoch, double interval_s) {
    pw_motion *motion = &f->phase.motion;
    if (pw_count_fixes(&f->phase.model, epoch).directions < KEEPING_DIRECTIONS) {
        motion->guarded = motion->newest + 1;
        enter(f, PW_REGAINING);
        return;
    }
    if (motion->guarded && f->stage_s > GUARD_S) motion->guarded = 0;
    pw_extend_fix(&f->phase.model, epoch, f->turn++);
    /* The ambiguity function is smeared by movement, so it starts afresh whenever the antenna has left its origin. */
    if (f->proven && distance_m(f->history.origin_m, position_m(f)) > SAME_FIX_M) forget_samples(f);
    f->held_s += credit_s(interval_s);
    double gain = fmin(interval_s / SHARE_TIME_S, LARGEST_SHARE_GAIN);
    f->share += (pw_count_fixes(&f->phase.model, epoch).share - f->share) * gain;
}

/* The ambiguity function finds a start where the code is too poor, and is the judge of a fix that is doubted or new. */
static void search(pw_fixed_filter *f, const pw_phase_options *options, int64_t time_ns) {
    if (time_ns - f->searched_ns < SEARCH_NS || f->history.count < FEWEST_SAMPLES) return;
    f->searched_ns = time_ns;
    f->doubted = false;
    bool fixed = f->stage == PW_FIXED;
    pw_peak peak = pw_climb(&f->history, position_m(f));
    if (fixed && (f->proven ? pw_is_high(&peak) : peak.height > SURE_HEIGHT)) return;
    bool found = pw_search_peak(&f->history, position_m(f), &peak) ||
                 (!fixed && f->has_known && pw_search_peak(&f->history, f->known_m, &peak));
    for (int tries = 0; !found && !fixed && tries < TILES_AT_ONCE; tries++)
        found = pw_search_beside(&f->history, position_m(f), f->tiles_searched++, &peak);
    /* A float solution that is already at the peak has nothing to gain, and hours to lose. */
    bool there = is_at(f, peak.baseline_m) && (fixed || f->stage_s > MATURE_FLOAT_S);
    if (!found || there) return;
    restart(f, options, peak.baseline_m, KNOWN_SIGMA_M, PW_REGAINING);
}

/* Every later displacement is measured from the anchor, so a noisy site is given longer to find it. So is a fix that
 * rests on few signals or fits them loosely: a wrong one can last for half an hour. */
static bool has_settled(const pw_fixed_filter *f) {
    const pw_phase_model *model = &f->phase.model;
    double held_s = f->stage == PW_FIXED ? f->held_s : f->stage_s;
    if (held_s < fmin(SETTLING_S * fmax(exp(model->noise.multipath) / 2, 1), ROUGH_SETTLING_S)) return false;
    return held_s >= DOUBTFUL_SETTLING_S ||
           (model->count >= MANY && pw_climb(&f->history, position_m(f)).height > SURE_HEIGHT);
}

static void conclude(pw_fixed_filter *f, const pw_differences *epoch, const pw_triple_outcome *triple) {
    f->estimate = pw_phase_estimate(&f->phase);
    if (f->stage == PW_FIXED) {
        fix_census census = pw_count_fixes(&f->phase.model, epoch);
        f->satellites = census.satellites;
        f->usable = census.directions >= USABLE_DIRECTIONS;
    } else {
        f->satellites = triple->satellites;
        f->usable = triple->satellites && f->stage == PW_ACQUIRING && f->stage_s > FLOAT_SETTLING_S &&
                    pw_largest_sigma_m(&f->estimate) < FLOAT_SIGMA_M;
    }
    /* A new fix that finds the antenna where it was needs no more proof. One that finds it elsewhere may be wrong. */
    if (f->usable && !f->proven) f->proven = (f->has_known && is_at(f, f->known_m)) || has_settled(f);
    if (f->anchored_ns && !f->proven) f->usable = false;
    if (!f->usable || !f->proven) return;
    memcpy(f->known_m, position_m(f), sizeof f->known_m);
    f->has_known = true;
    f->interrupted = false;
    if (!f->anchored_ns) {
        pw_drop_anchor(&f->phase);
        f->anchored_ns = epoch->time_ns;
        f->estimate = pw_phase_estimate(&f->phase);
    }
}

/* False if the epoch was not used. */
static bool filter(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *epoch, double interval_s,
                   bool step_seen) {
    pw_predict_phase(&f->phase, options, epoch, interval_s);
    if (f->stage == PW_ACQUIRING) use_code(f, epoch);
    if (!pw_update_phase(&f->phase, epoch, interval_s, step_seen)) {
        if (!f->phase.withheld) memset(f, 0, sizeof *f); /* the covariance is spoilt, and nothing can be trusted */
        return false;
    }
    if (epoch->geometry_count > PW_FEWEST_SATELLITES) f->stage_s += credit_s(interval_s);
    if (f->stage == PW_FIXED) keep_fix(f, epoch, interval_s);
    if (f->stage != PW_FIXED) acquire(f, epoch, interval_s);
    return true;
}

void pw_fixed_step(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *epoch,
                   const pw_triple_outcome *triple) {
    pw_note_breaks(&f->phase.model, epoch, triple->continuous);
    f->interrupted |= !triple->satellites;
    bool urgent = triple->stepped || f->phase.withheld || (f->usable && !triple->satellites);
    if (epoch->time_ns - f->updated_ns < UPDATE_NS && !urgent) return;
    double interval_s = (double)(epoch->time_ns - f->updated_ns) * 1e-9;
    f->updated_ns = epoch->time_ns;
    if (interval_s > REGAINING_S) forget_samples(f); /* the antenna may have moved unseen */
    if (f->stage != PW_UNSTARTED && !filter(f, options, epoch, interval_s, triple->stepped)) return;
    if (is_lost(f)) {
        f->usable = false;
        if (!start_from_code(f, options, epoch) || !filter(f, options, epoch, 0, false)) return;
    }
    pw_judge_steps(&f->phase.motion, &f->phase.model.kalman, exp(f->phase.model.noise.multipath / 2));
    if (f->stage == PW_FIXED && f->anchored_ns && options->learns_multipath)
        pw_learn_site(&f->phase, epoch, interval_s);
    if (epoch->time_ns - f->sampled_ns >= SAMPLE_NS) {
        f->sampled_ns = epoch->time_ns;
        pw_sample_phases(&f->phase.model, epoch, &f->history);
    }
    if (f->stage == PW_ACQUIRING || f->doubted || (f->stage == PW_FIXED && !f->proven))
        search(f, options, epoch->time_ns);
    conclude(f, epoch, triple);
}
