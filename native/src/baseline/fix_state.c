#include "pitwall/fix_state.h"

#include <math.h>
#include <stddef.h>
#include <string.h>

#include "baseline/code_baseline.h"
#include "baseline/integers.h"
#include "baseline/motion.h"
#include "baseline/sampling.h"
#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "baseline/trust.h"
#include "math/algebra.h"
#include "tuning.h"

static const int KEEPING_DIRECTIONS = 2, TILES_AT_ONCE = 2;
static const double FIRST_SIGHTING_S = 1e-3;

/* One update, and all that it is made from. */
typedef struct {
    const pw_phase_options *options;
    const pw_differences *epoch;
    const double *step_m; /* as the triple differences saw it, or NULL */
} update;

static double since_s(const pw_differences *epoch, int64_t time_ns) {
    return (double)(epoch->time_ns - time_ns) * 1e-9;
}

/* What an interval counts for. Four satellites fit any position, so they prove nothing. */
static double credit_s(const pw_differences *epoch, double interval_s) {
    return epoch->geometry_count > PW_FEWEST_SATELLITES ? fmin(interval_s, LONGEST_CREDIT_S) : 0;
}

static void forget_samples(pw_fixed_filter *f) {
    f->history.count = f->history.next = 0;
}

static void enter(pw_fixed_filter *f, int stage) {
    f->stage = stage, f->stage_s = 0, f->share = 1;
    if (stage == PW_ACQUIRING) f->trust = PW_UNTRUSTED, f->proposal.verdict = 0;
}

/* A fix that finds the antenna where it was has that for its witness. One that finds it elsewhere may be wrong. */
static void take_fix(pw_fixed_filter *f, const integer_set *set, double held_s) {
    pw_fix_set(&f->held.model, set);
    enter(f, PW_FIXED);
    bool known = f->known_trust && distance3(position_of(&f->held), f->known_m) < SAME_PLACE_M;
    f->trust = known ? f->known_trust : PW_UNTRUSTED;
    f->held_s = held_s, f->proposal.verdict = 0;
}

/* The float filter */

static void forget_float_position(pw_fixed_filter *f) {
    pw_free_position(&f->floating);
    f->float_s = 0, f->code_ns = 0, f->proposal = (pw_proposal){0};
}

/* It takes what the held filter has learnt of the site and the anchor, but not the position, which it is to check. */
static void renew_float(pw_fixed_filter *f) {
    pw_summary summary;
    pw_summarise(pw_believed_filter(f), &summary);
    pw_start_phase(&f->floating, &summary, 1);
    forget_float_position(f);
}

static bool start(pw_fixed_filter *f, const update *u) {
    pw_estimate code;
    pw_summary summary;
    if (!pw_code_baseline(u->epoch, NULL, &code)) return false;
    pw_first_summary(u->options, code.baseline_m, u->epoch->time_ns, &summary);
    pw_start_phase(&f->floating, &summary, 1);
    enter(f, PW_ACQUIRING);
    return true;
}

/* The code's errors last for minutes, so it is taken seldom, and with less trust as time goes on. */
static void use_code(pw_fixed_filter *f, const pw_differences *epoch) {
    pw_estimate code;
    if (since_s(epoch, f->code_ns) < UPDATE_S || !pw_code_baseline(epoch, position_of(&f->floating), &code)) return;
    f->code_ns = epoch->time_ns;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) code.covariance_m2[i][j] *= CODE_DISTRUST * (1 + f->float_s / CODE_WEARING_S);
    pw_observe_baseline(&f->floating, &code);
}

/* A trusted fix gives way only to one that has lasted, and that the ambiguity function prefers. */
static bool should_take_proposal(const pw_fixed_filter *f) {
    const pw_proposal *p = &f->proposal;
    if (p->lasted_s < VALIDATION_S) return false;
    if (f->stage == PW_ACQUIRING) return true;
    if (f->stage == PW_REGAINING && (f->interrupted || f->trust == PW_UNTRUSTED)) return true;
    if (p->verdict >= 0 || (f->trust == PW_PROVEN && p->lasted_s < OBJECTION_S)) return false;
    return pw_climb(&f->history, p->baseline_m).height > pw_climb(&f->history, position_of(&f->held)).height;
}

/* A wrong fix sheds the very integers by which it could be compared. Then the positions decide. */
static int compare(const pw_fixed_filter *f, const integer_set *set) {
    int verdict = pw_compare_integers(&f->held.model, set);
    return verdict ? verdict : -(distance3(set->baseline_m, position_of(&f->held)) > 2 * SAME_PLACE_M);
}

/* Until a fix is proven, only the held filter knows the anchor well. If that fix is lost and then found again, what it
 * knew is still good, where the float filter may be centimetres out. */
static bool bears_out_anchor(const pw_fixed_filter *f, const integer_set *set) {
    const pw_anchor *a = &f->anchor;
    return a->time_ns && !a->earned && !a->is_vague && f->known_trust &&
           distance3(set->baseline_m, f->known_m) < SAME_FIX_M;
}

static void propose(pw_fixed_filter *f, const pw_differences *epoch, double credited_s) {
    pw_proposal *p = &f->proposal;
    integer_set set;
    if (!pw_resolve_sky(&f->floating.model, 0, epoch, f->turn, SKY_SUCCESS_RATE, &set)) {
        if ((p->missed_s += credited_s) > LONGEST_REST_S) *p = (pw_proposal){0};
        f->turn += f->stage == PW_ACQUIRING;
        return;
    }
    bool same = p->lasted_s > 0 && distance3(set.baseline_m, p->baseline_m) < SAME_FIX_M;
    p->lasted_s = same ? p->lasted_s + credited_s : FIRST_SIGHTING_S;
    p->gap = set.gap, p->count = set.count, p->missed_s = 0;
    p->verdict = f->stage == PW_FIXED ? compare(f, &set) : 0;
    memcpy(p->baseline_m, set.baseline_m, sizeof p->baseline_m);
    if (!should_take_proposal(f)) return;
    if (p->verdict < 0) f->known_trust = PW_UNTRUSTED;
    bool keeps_anchor = bears_out_anchor(f, &set);
    pw_estimate zero = keeps_anchor ? pw_phase_estimate(&f->held, PW_ZERO) : (pw_estimate){0};
    pw_branch_phase(&f->held, &f->floating);
    f->anchor.is_vague = !f->anchor.earned;
    take_fix(f, &set, p->lasted_s);
    if (keeps_anchor) pw_recall_anchor(&f->held, &zero);
    p->verdict = 1;
}

/* False if its covariance is spoilt. */
static bool run_float(pw_fixed_filter *f, const update *u) {
    bool at_ease = f->stage == PW_FIXED && f->trust == PW_PROVEN && f->anchor.time_ns;
    double interval_s = since_s(u->epoch, f->floating.time_ns), due_s = at_ease ? SLOWEST_UPDATE_S : 0;
    if (interval_s < due_s && !u->step_m && !f->floating.withheld) return true;
    if (pw_believed_filter(f) == &f->held) f->floating.model.noise = f->held.model.noise;
    pw_predict_phase(&f->floating, u->options, &f->multipath, u->epoch, interval_s);
    if (!at_ease || f->float_s < SKY_CHANGE_S) use_code(f, u->epoch);
    if (!pw_update_phase(&f->floating, u->epoch, interval_s, u->step_m)) return f->floating.withheld;
    double credited_s = credit_s(u->epoch, interval_s);
    f->float_s += credited_s;
    propose(f, u->epoch, credited_s);
    return true;
}

/* The held filter */

static void keep_fix(pw_fixed_filter *f, const pw_differences *epoch, double credited_s) {
    pw_phase_model *model = &f->held.model;
    if (pw_count_fixes(model, epoch).directions < KEEPING_DIRECTIONS) {
        enter(f, PW_REGAINING);
        return;
    }
    pw_extend_fix(model, epoch, f->turn++);
    /* The ambiguity function is smeared by movement, so it starts afresh whenever the antenna has left its origin. */
    if (f->trust == PW_PROVEN && distance3(f->history.origin_m, position_of(&f->held)) > SAME_FIX_M) forget_samples(f);
    f->held_s += credited_s;
    f->share += (pw_count_fixes(model, epoch).share - f->share) * credited_s / SHARE_S;
}

/* The ambiguity function has the samples to speak, and has its peak at the held position. */
static bool is_borne_out(const pw_fixed_filter *f) {
    if (f->history.count < FEWEST_SAMPLES) return false;
    pw_peak peak = pw_climb(&f->history, position_of(&f->held));
    return pw_is_high(&peak) && distance3(peak.baseline_m, position_of(&f->held)) < SAME_PLACE_M;
}

/* The still wall's position is the sharpest, and the accelerating one's the likeliest to cover a movement. Where the
 * errors are large, integers fit the old position even after a slide, so the ambiguity function must first find it. */
static void regain(pw_fixed_filter *f, const pw_differences *epoch) {
    integer_set set;
    bool borne_out = is_borne_out(f);
    if (f->interrupted && !borne_out && !pw_is_clean(&f->held.model)) return;
    double success_rate = borne_out ? KNOWN_SUCCESS_RATE : SKY_SUCCESS_RATE;
    if (pw_resolve_sky(&f->held.model, PW_STILL, epoch, f->turn, success_rate, &set) ||
        pw_resolve_sky(&f->held.model, PW_ACCELERATING, epoch, f->turn++, success_rate, &set))
        take_fix(f, &set, distance3(set.baseline_m, position_of(&f->held)) < SAME_FIX_M ? f->held_s : 0);
}

/* A wrong fix sheds its signals as the satellites move. At a rough site so does a right one, and a new start is slow:
 * there a position is given up only when the ambiguity function has had the time to bear it out, and does not. */
static bool is_lost(pw_fixed_filter *f) {
    if (f->stage == PW_FIXED ? f->share >= LEAST_SHARE : f->stage_s <= REGAINING_S) return false;
    if (pw_is_clean(&f->held.model)) return true;
    if (f->history.count < FEWEST_SAMPLES) return f->trust != PW_PROVEN || f->stage_s > ROUGH_REGAINING_S;
    if (!is_borne_out(f)) return true;
    enter(f, f->stage);
    return false;
}

static void run_held(pw_fixed_filter *f, const update *u) {
    double interval_s = since_s(u->epoch, f->held.time_ns), credited_s = credit_s(u->epoch, interval_s);
    pw_predict_phase(&f->held, u->options, &f->multipath, u->epoch, interval_s);
    if (!pw_update_phase(&f->held, u->epoch, interval_s, u->step_m)) {
        if (!f->held.withheld) enter(f, PW_ACQUIRING);
        return;
    }
    f->stage_s += credited_s;
    if (f->stage == PW_FIXED) keep_fix(f, u->epoch, credited_s);
    if (f->stage == PW_REGAINING) regain(f, u->epoch);
    if (is_lost(f)) enter(f, PW_ACQUIRING);
    if (f->stage == PW_FIXED && f->trust == PW_PROVEN && u->options->learns_multipath)
        pw_learn_site(&f->held, &f->multipath, u->epoch, interval_s);
}

/* The ambiguity function */

static void sample(pw_fixed_filter *f, const pw_differences *epoch) {
    const pw_phase_filter *filter = f->stage >= PW_REGAINING ? &f->held : &f->floating;
    if (since_s(epoch, f->sampled_ns) < SAMPLE_S) return;
    f->sampled_ns = epoch->time_ns;
    pw_sample_phases(&filter->model, epoch, &f->history);
}

/* It finds a start where the phase is too broken for the float filter. True if its peak is at the held fix. */
static bool search(pw_fixed_filter *f, const pw_differences *epoch) {
    bool fixed = f->stage == PW_FIXED;
    if (fixed ? f->trust == PW_PROVEN || f->proposal.verdict > 0 : f->stage != PW_ACQUIRING) return false;
    if (since_s(epoch, f->searched_ns) < SEARCH_S || f->history.count < FEWEST_SAMPLES) return false;
    f->searched_ns = epoch->time_ns;
    const double *centre_m = position_of(fixed ? &f->held : &f->floating);
    pw_peak peak;
    bool found = pw_search_peak(&f->history, centre_m, &peak) ||
                 (!fixed && f->known_trust && pw_search_peak(&f->history, f->known_m, &peak));
    for (int tries = 0; !found && !fixed && tries < TILES_AT_ONCE; tries++)
        found = pw_search_beside(&f->history, centre_m, f->tiles_searched++, &peak);
    if (!found || (fixed && distance3(peak.baseline_m, centre_m) < SAME_PLACE_M)) return found;
    pw_summary summary;
    pw_summarise(&f->floating, &summary);
    pw_place_summary(&summary, peak.baseline_m, KNOWN_M);
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) summary.covariance[PW_BASELINE + i][PW_BASELINE + j] += peak.covariance_m2[i][j];
    pw_start_phase(&f->held, &summary, PW_MOTIONS);
    enter(f, PW_REGAINING);
    f->trust = PW_UNTRUSTED, f->held_s = 0, f->anchor.is_vague = !f->anchor.earned;
    return false;
}

/* All but the learnt multipath. */
static void start_over(pw_fixed_filter *f) {
    memset(f, 0, offsetof(pw_fixed_filter, multipath));
}

/* Errors last for minutes, so faster updates add little. At a rough site they do harm: from one epoch to the next
 * strong reflections drift the same way on all signals, which passes for a velocity. */
static bool is_due(const pw_fixed_filter *f, const pw_differences *epoch, const pw_triple_outcome *triple) {
    bool holding = f->stage >= PW_REGAINING;
    if (triple->stepped || f->floating.withheld || (holding && f->held.withheld)) return true;
    if (f->usable && !triple->satellites) return true;
    const pw_phase_model *model = holding ? &f->held.model : &f->floating.model;
    double waited_s = since_s(epoch, f->updated_ns), roughness = fmax(pw_roughness(&model->noise), 1);
    if (f->stage != PW_FIXED) return waited_s >= HURRIED_UPDATE_S * fmin(floor(roughness), 3);
    if (waited_s < HURRIED_UPDATE_S * floor(roughness)) return false;
    return waited_s >= fmin(UPDATE_S * floor(roughness), SLOWEST_UPDATE_S) ||
           waited_s * pw_likely_speed_m_s(model) > UNSEEN_TRAVEL_M * roughness;
}

static void run(pw_fixed_filter *f, const update *u, int satellites) {
    const pw_differences *epoch = u->epoch;
    bool first_break = f->broken && !f->interrupted && f->known_trust;
    if (first_break || since_s(epoch, f->updated_ns) > SLOWEST_UPDATE_S + REGAINING_S)
        forget_samples(f); /* it may have moved unseen */
    f->updated_ns = epoch->time_ns;
    bool is_spent = f->broken || (f->float_s > FLOAT_LIFE_S && f->proposal.verdict >= 0);
    if (pw_believed_filter(f) == &f->held ? is_spent : pw_needs_separate_float(f))
        renew_float(f);
    else if (f->broken)
        forget_float_position(f);
    f->interrupted |= f->broken, f->broken = false;
    if (f->stage >= PW_REGAINING) run_held(f, u);
    if (!run_float(f, u)) {
        start_over(f);
        return;
    }
    if (f->stage >= PW_REGAINING ? f->held.withheld : f->floating.withheld) return;
    /* Only once both have had the epoch: else a step that one has followed would be held against it. */
    bool doubted = f->stage >= PW_REGAINING && f->trust != PW_PROVEN && !f->floating.withheld;
    if (doubted && pw_float_objects(f)) enter(f, PW_ACQUIRING);
    sample(f, epoch);
    pw_conclude(f, u->options, epoch, satellites, search(f, epoch));
}

void pw_fixed_step(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *before,
                   const pw_differences *epoch, const pw_triple_outcome *triple) {
    update u = {options, epoch, triple->stepped ? triple->step_m : NULL};
    /* A step is best measured between the two epochs beside it, in which the multipath is much the same. */
    if (triple->stepped && f->usable && f->updated_ns < before->time_ns)
        run(f, &(update){options, before, NULL}, f->satellites);
    pw_note_breaks(&f->held.model, epoch, triple->continuous);
    pw_note_breaks(&f->floating.model, epoch, triple->continuous);
    f->broken |= !triple->satellites;
    if (is_due(f, epoch, triple) && (f->stage != PW_UNSTARTED || start(f, &u))) run(f, &u, triple->satellites);
}

void pw_record_site(const pw_fixed_filter *f, pw_site_record *record) {
    const pw_phase_filter *filter = pw_believed_filter(f);
    pw_summarise(filter, &record->summary);
    record->anchor = f->anchor;
    record->trust = filter == &f->held ? PW_PROVEN : PW_UNTRUSTED;
}

void pw_resume_site(pw_fixed_filter *f, const pw_site_record *record, int64_t time_ns) {
    pw_summary summary = record->summary;
    double age_s = fabs((double)(time_ns - summary.time_ns)) * 1e-9;
    for (int i = PW_VELOCITY; i < PW_ZENITH && time_ns < summary.time_ns; i++) summary.estimate[i] = 0;
    summary.time_ns = time_ns - (int64_t)(1e9 * fmin(age_s, LONGEST_OUTAGE_S));
    pw_start_phase(&f->floating, &summary, 1);
    pw_start_phase(&f->held, &summary, PW_MOTIONS);
    enter(f, record->trust ? PW_REGAINING : PW_ACQUIRING);
    f->anchor = record->anchor;
    f->trust = f->known_trust = record->trust;
    memcpy(f->known_m, position_of(&f->held), sizeof f->known_m);
    f->broken = true, f->usable = false, f->updated_ns = 0;
}
