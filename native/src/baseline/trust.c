#include "baseline/trust.h"

#include <math.h>
#include <string.h>

#include "baseline/integers.h"
#include "baseline/site_noise.h"
#include "math/algebra.h"
#include "tuning.h"

static const int USABLE_DIRECTIONS = 3;
static const pw_estimate UNMOVED = {0};

const pw_phase_filter *pw_believed_filter(const pw_fixed_filter *f) {
    return f->stage >= PW_REGAINING && f->trust == PW_PROVEN ? &f->held : &f->floating;
}

static double sigma_m(const pw_phase_filter *filter, int quantity) {
    pw_estimate e = pw_phase_estimate(filter, quantity);
    return pw_largest_sigma_m(&e);
}

/* Until then the weights are a guess, and so is every test that rests on them. */
static bool knows_noise(const pw_phase_filter *filter) {
    const pw_site_noise *noise = &filter->model.noise;
    return noise->observed_s >= fmin(SETTLING_S * fmax(exp(noise->multipath) / 2, 1), ROUGH_SETTLING_S);
}

static bool float_agrees(const pw_fixed_filter *f) {
    if (f->proposal.verdict) return f->proposal.verdict > 0 && f->proposal.lasted_s >= VALIDATION_S;
    return sigma_m(&f->floating, PW_POSITION) < SAME_FIX_M &&
           distance3(position_of(&f->floating), position_of(&f->held)) < SAME_PLACE_M;
}

/* The float filter was started under another sky than the fix, and has none of the data that led to it. */
static bool float_is_separate(const pw_fixed_filter *f) {
    return f->held_s - f->float_s >= SKY_CHANGE_S;
}

bool pw_needs_separate_float(const pw_fixed_filter *f) {
    return f->stage == PW_FIXED && f->trust < PW_PROVEN && f->held_s >= SKY_CHANGE_S && !float_is_separate(f) &&
           float_agrees(f);
}

/* Wrong integers fit one sky. When it has changed, a witness that does not rest on them must still agree. */
static bool is_proven(const pw_fixed_filter *f, bool at_peak) {
    return f->held_s >= SKY_CHANGE_S && f->proposal.verdict >= 0 &&
           (at_peak || (float_is_separate(f) && float_agrees(f)));
}

/* A wrong first fix can be put right unseen, but a wrong later one looks like a slide. So once there is a zero, only
 * more satellites than one system has may stand in for proof. */
static bool is_likely(const pw_fixed_filter *f, bool has_zero) {
    const pw_proposal *p = &f->proposal;
    if (f->trust == PW_PROVISIONAL) return p->verdict >= 0;
    if (p->verdict <= 0 || !knows_noise(&f->held)) return false;
    bool ample =
        has_zero ? f->satellites > FULL_SKY && p->count >= 2 * MANY && p->gap > SURE_GAP && pw_is_clean(&f->held.model)
                 : f->held_s >= (p->count >= MANY ? SETTLING_S : SKY_CHANGE_S);
    return ample && pw_climb(&f->history, position_of(&f->held)).height > SURE_HEIGHT;
}

static void weigh_fix(pw_fixed_filter *f, bool has_zero, bool at_peak) {
    if (f->trust < PW_PROVEN)
        f->trust = is_proven(f, at_peak) ? PW_PROVEN : is_likely(f, has_zero) ? PW_PROVISIONAL : PW_UNTRUSTED;
    if (f->trust == PW_UNTRUSTED) return;
    memcpy(f->known_m, position_of(&f->held), sizeof f->known_m);
    f->known_trust = f->trust, f->interrupted = false;
}

static void drop_anchors(pw_fixed_filter *f, const pw_estimate *moved) {
    if (f->stage >= PW_REGAINING) pw_drop_anchor(&f->held, moved);
    pw_drop_anchor(&f->floating, moved);
}

/* A proven fix shows where the anchor really was. If the first fix was lost before the proof, it will never be known
 * well: then the anchor is dropped afresh, unless it is old or the wall has plainly moved from it. */
static void check_anchor(pw_fixed_filter *f, int64_t time_ns) {
    pw_anchor *a = &f->anchor;
    pw_estimate moved = pw_phase_estimate(&f->held, PW_MOVEMENT);
    bool vague = a->is_vague && (double)(time_ns - a->time_ns) * 1e-9 < PROVISIONAL_S &&
                 pw_disagreement(&moved, &UNMOVED) < square(MISFIT_W);
    if (vague) drop_anchors(f, &UNMOVED);
    pw_estimate zero = pw_phase_estimate(&f->held, PW_ZERO);
    a->earned = true, a->is_vague = false;
    if (!vague && distance3(zero.baseline_m, a->baseline_m) < SAME_PLACE_M) return;
    for (int i = 0; i < 3; i++) a->correction_m[i] = zero.baseline_m[i] - a->baseline_m[i];
    memcpy(a->baseline_m, zero.baseline_m, sizeof a->baseline_m);
    a->corrected_ns = time_ns;
}

/* Strong reflections wind the phase of all signals the same way. To float ambiguities, that is another position. */
static double float_bias_m(const pw_fixed_filter *f) {
    return FLOAT_BIAS_M * pow(pw_roughness(&f->floating.model.noise), 3);
}

static pw_estimate estimate_of(const pw_fixed_filter *f, const pw_phase_filter *filter) {
    pw_estimate e = pw_phase_estimate(filter, f->anchor.time_ns ? PW_MOVEMENT : PW_POSITION);
    if (f->anchor.time_ns) add_scaled(3, 1, f->anchor.baseline_m, e.baseline_m);
    for (int i = 0; i < 3 && filter == &f->floating; i++) e.covariance_m2[i][i] += square(float_bias_m(f));
    return e;
}

bool pw_float_objects(const pw_fixed_filter *f) {
    pw_estimate held = estimate_of(f, &f->held), witness = estimate_of(f, &f->floating);
    return pw_disagreement(&held, &witness) > DISAGREEMENT;
}

/* After a long outage the first epochs of a fix are all that is known of the position, and at some kilometres they are
 * poor. */
static bool has_settled(const pw_fixed_filter *f) {
    if (!f->anchor.time_ns) return knows_noise(&f->held);
    return f->stage_s >= SETTLING_S || sigma_m(&f->held, PW_MOVEMENT) < SETTLED_M;
}

/* The filter that may be measured against the anchor, if any. A trusted position stays good for a while without its
 * integers, as long as the phase is unbroken. */
static const pw_phase_filter *usable_filter(const pw_fixed_filter *f) {
    bool trusted = f->stage >= PW_REGAINING && f->trust != PW_UNTRUSTED;
    if (trusted && f->is_fixed) return has_settled(f) ? &f->held : NULL;
    if (!f->satellites) return NULL;
    if (trusted && f->anchor.time_ns && !f->interrupted && sigma_m(&f->held, PW_POSITION) < FLOAT_OK_M) return &f->held;
    bool precise = hypot(sigma_m(&f->floating, PW_POSITION), float_bias_m(f)) < FLOAT_OK_M;
    return precise && f->float_s > FLOAT_ZERO_S ? &f->floating : NULL;
}

/* An untrusted fix is no more certain than the float filter that bears it out. What that had shown still stands while
 * its successor starts. */
static void add_doubt(pw_fixed_filter *f) {
    pw_estimate witness = estimate_of(f, &f->floating);
    for (int i = 0; i < 3; i++) {
        double doubt_m2 = witness.covariance_m2[i][i] + square(witness.baseline_m[i] - f->estimate.baseline_m[i]);
        bool stands = float_is_separate(f) && f->proposal.verdict >= 0 && f->doubt_m2[i] > 0;
        f->doubt_m2[i] = stands ? fmin(f->doubt_m2[i], doubt_m2) : doubt_m2;
        f->estimate.covariance_m2[i][i] += f->doubt_m2[i];
    }
}

void pw_conclude(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *epoch, int satellites,
                 bool at_peak) {
    fix_census census = f->stage == PW_FIXED ? pw_count_fixes(&f->held.model, epoch) : (fix_census){0};
    bool was_proven = f->trust == PW_PROVEN;
    f->is_fixed = census.directions >= USABLE_DIRECTIONS;
    f->satellites = f->is_fixed ? census.satellites : satellites;
    if (f->is_fixed) weigh_fix(f, options->has_datum || f->anchor.time_ns, at_peak);
    const pw_phase_filter *filter = usable_filter(f);
    if (filter && !f->anchor.time_ns) {
        f->anchor.time_ns = epoch->time_ns, f->anchor.is_vague = filter == &f->floating;
        memcpy(f->anchor.baseline_m, pw_phase_estimate(filter, PW_POSITION).baseline_m, sizeof f->anchor.baseline_m);
        drop_anchors(f, &UNMOVED);
    }
    if (f->anchor.time_ns && f->is_fixed && f->trust == PW_PROVEN && !(was_proven && f->anchor.earned)) {
        check_anchor(f, epoch->time_ns);
        f->float_s += FLOAT_LIFE_S; /* it has served as the witness, and its successor is to have the proven anchor */
    }
    f->usable = filter != NULL;
    f->is_fixed &= filter != &f->floating;
    f->estimate = estimate_of(f, filter ? filter : f->is_fixed ? &f->held : &f->floating);
    if (f->is_fixed && f->trust == PW_UNTRUSTED) add_doubt(f);
}

/* Reflections spoil the code as they do the phase, but its weights are those of an ordinary site. So a position that
 * is not yet usable is less sure by the roughness, as far as it still rests on the code. */
pw_estimate pw_stated_estimate(const pw_fixed_filter *f) {
    pw_estimate e = f->estimate;
    double variance_m2 = square(pw_largest_sigma_m(&e)), by_code = variance_m2 / (variance_m2 + square(BY_CODE_M));
    double factor = 1 + by_code * fmax(square(pw_roughness(&f->floating.model.noise)) - 1, 0);
    for (int i = 0; i < 3 && !f->usable; i++)
        for (int j = 0; j < 3; j++) e.covariance_m2[i][j] *= factor;
    return e;
}

/* What the two positions' errors have in common is no longer known, so both count in full. */
void pw_recall_anchor(pw_phase_filter *filter, const pw_estimate *zero) {
    pw_estimate moved = pw_phase_estimate(filter, PW_POSITION);
    for (int i = 0; i < 3; i++)
        moved.baseline_m[i] -= zero->baseline_m[i], moved.covariance_m2[i][i] += zero->covariance_m2[i][i];
    if (pw_largest_sigma_m(&moved) < sigma_m(filter, PW_MOVEMENT)) pw_drop_anchor(filter, &moved);
}

pw_estimate pw_anchor_estimate(const pw_fixed_filter *f) {
    return pw_phase_estimate(f->stage >= PW_REGAINING && f->trust != PW_UNTRUSTED ? &f->held : &f->floating, PW_ZERO);
}

bool pw_tie_anchor(pw_fixed_filter *f, const pw_estimate *given) {
    if (TIE_GAIN * pw_largest_sigma_m(given) > pw_largest_sigma_m(&f->estimate)) return false;
    pw_estimate moved = *given;
    add_scaled(3, -1, f->anchor.baseline_m, moved.baseline_m);
    drop_anchors(f, &moved);
    f->estimate = *given;
    return true;
}
