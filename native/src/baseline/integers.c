#include "baseline/integers.h"

#include <math.h>
#include <string.h>

#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"

enum { N = PW_MAX_INTEGERS, MOST_AT_ONCE = 24 };
typedef struct double_difference double_difference;

/* The success rates are formal, so they rest on the noise model; the ratio (Andersson 2006, eq. 162) does not. */
static const double SKY_SUCCESS_RATE = 0.999;
static const double SATELLITE_SUCCESS_RATE = 0.99;
static const double RATIO = 3;
/* With many integers no ratio is large, and with one the ratio is large by chance, so the gap counts too. */
static const double DECISIVE_GAP = 40, LEAST_GAP = 9, QUARTER_GAP = 6;
static const double L2_WAVELENGTH_M = 0.2442;
static const double MISFIT_W = 3, MISFIT_SIGMAS = 5; /* of one integer, and of the chi-square of them all */
static const double LEAST_SHARE = 0.6;     /* of the candidates: few enough integers can always be made to fit */
static const int FEWEST_DIRECTIONS = 4;    /* one more than the position needs */
static const double FIXABLE_CYCLES = 0.15; /* of multipath, as a standard deviation */
static const double LOOSE_CYCLES = 0.25, LOOSE_W = 5; /* multipath beyond either frees the ambiguity */

static double wavelength_of(const pw_track *t, const pw_differences *epoch) {
    return epoch->rows[t->row].wavelength_m;
}

static bool is_fixable(const pw_track *t, const pw_differences *epoch) {
    return t->satellite / PW_SYSTEM_SIZE != PW_GLONASS && !t->broken && !(epoch->rows[t->row].flags & PW_HALF_CYCLE) &&
           t->prior_m2[PW_MULTIPATH] < square(FIXABLE_CYCLES * wavelength_of(t, epoch));
}

/* Each system spends one satellite on its clock terms. */
typedef struct {
    int satellites, directions, last_satellite;
} tally;

static void count_satellite(tally *t, int satellite) {
    if (t->satellites && satellite == t->last_satellite) return;
    t->directions += t->satellites && satellite / PW_SYSTEM_SIZE == t->last_satellite / PW_SYSTEM_SIZE;
    t->satellites++, t->last_satellite = satellite;
}

fix_census pw_count_fixes(const pw_phase_model *model, const pw_differences *epoch) {
    uint8_t sharers[PW_MAX_STATES];
    tally fixed = {0};
    double weights[2] = {0};
    pw_count_sharers(model, sharers);
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        bool is_fixed = !t->broken && sharers[t->ambiguity] > 1;
        if (is_fixed) count_satellite(&fixed, t->satellite);
        if (is_fixed || is_fixable(t, epoch)) weights[is_fixed] += 1 / sqrt(t->prior_m2[PW_MULTIPATH]);
    }
    double share = weights[1] > 0 ? weights[1] / (weights[0] + weights[1]) : 0;
    return (fix_census){fixed.satellites, fixed.directions, share};
}

/* The best track of the group's largest fixed set. On odd turns that set is passed over if it is a minority, for it
 * may be the odd one out: some files mix in satellites whose phase is shifted by a quarter of a cycle. */
static const pw_track *main_of(const pw_phase_model *model, const pw_differences *epoch, const uint8_t *sharers,
                               int32_t group, int turn) {
    const pw_track *best = NULL, *loose[PW_MAX_TRACKS];
    int loose_count = 0;
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        if (t->group != group || !is_fixable(t, epoch)) continue;
        if (sharers[t->ambiguity] == 1) loose[loose_count++] = t;
        int lead = best ? sharers[t->ambiguity] - sharers[best->ambiguity] : 1;
        if (lead > 0 || (lead == 0 && t->prior_m2[PW_MULTIPATH] < best->prior_m2[PW_MULTIPATH])) best = t;
    }
    bool minority = best && loose_count > sharers[best->ambiguity];
    return minority && turn % 2 ? loose[turn / 2 % loose_count] : best;
}

static void list_candidates(const pw_phase_model *model, const pw_differences *epoch, int turn, integer_set *set) {
    uint8_t sharers[PW_MAX_STATES];
    const pw_track *mains[PW_MAX_TRACKS];
    bool listed[PW_MAX_STATES] = {0};
    pw_count_sharers(model, sharers);
    set->count = 0;
    for (int i = 0; i < model->count; i++) {
        const pw_track *t = &model->tracks[i];
        int first = 0;
        while (model->tracks[first].group != t->group) first++;
        mains[i] = first < i ? mains[first] : main_of(model, epoch, sharers, t->group, turn);
        if (!is_fixable(t, epoch) || t->ambiguity == mains[i]->ambiguity || listed[t->ambiguity]) continue;
        listed[t->ambiguity] = true;
        set->members[set->count++] = (double_difference){t, mains[i], wavelength_of(t, epoch), 0};
    }
}

static double with_state(const pw_kalman *k, const double_difference *d, int state) {
    return (k->covariance[d->track->ambiguity][state] - k->covariance[d->main->ambiguity][state]) / d->wavelength_m;
}

/* How far an unseen step of one standard deviation along an axis would have moved a float ambiguity. */
static double step_effect(const pw_kalman *k, const integer_set *set, const double_difference *d, int axis) {
    const double *signature = k->vectors[1 + 3 * set->signature + axis];
    return set->step_m * (signature[d->track->ambiguity] - signature[d->main->ambiguity]) / d->wavelength_m;
}

static void float_solution(const pw_kalman *k, const integer_set *set, double *floats, double covariance[N][N]) {
    for (int i = 0; i < set->count; i++) {
        const double_difference *a = &set->members[i];
        floats[i] = (k->vectors[0][a->track->ambiguity] - k->vectors[0][a->main->ambiguity]) / a->wavelength_m;
        for (int j = 0; j <= i; j++) {
            const double_difference *b = &set->members[j];
            double sum =
                (with_state(k, a, b->track->ambiguity) - with_state(k, a, b->main->ambiguity)) / b->wavelength_m;
            for (int axis = 0; set->step_m > 0 && axis < 3; axis++)
                sum += step_effect(k, set, a, axis) * step_effect(k, set, b, axis);
            covariance[i][j] = covariance[j][i] = sum;
        }
    }
}

static void leave_out(integer_set *set, int member) {
    set->count--;
    memmove(&set->members[member], &set->members[member + 1], (size_t)(set->count - member) * sizeof set->members[0]);
}

static int noisiest(const integer_set *set) {
    int worst = 0;
    for (int i = 1; i < set->count; i++)
        if (set->members[i].track->prior_m2[PW_MULTIPATH] > set->members[worst].track->prior_m2[PW_MULTIPATH])
            worst = i;
    return worst;
}

/* How much worse the fit gets with a shift of a quarter of a cycle, to the better side. */
static double quarter_gap(double weight, double score) {
    return weight / 16 - fabs(score) / 2;
}

/* RINEX 2 does not say whether an L2 phase is of P(Y) or L2C, and some receivers mix the two, a quarter of a cycle
 * apart. So a whole number must fit clearly better than a quarter to either side. The member that fails, or -1. */
static int find_quarter(const integer_set *set, double weights[N][N], const double *scores) {
    int prone[N], count = 0;
    for (int i = 0; i < set->count; i++) {
        const double_difference *d = &set->members[i];
        if (d->track->satellite / PW_SYSTEM_SIZE == PW_GPS && fabs(d->wavelength_m - L2_WAVELENGTH_M) < 0.001)
            prone[count++] = i;
    }
    double weight = 0, score = 0; /* of a shift in them all, which is one in their main track */
    for (int a = 0; a < count; a++) {
        if (quarter_gap(weights[prone[a]][prone[a]], scores[prone[a]]) < QUARTER_GAP) return prone[a];
        score += scores[prone[a]];
        for (int b = 0; b < count; b++) weight += weights[prone[a]][prone[b]];
    }
    return count && quarter_gap(weight, score) < QUARTER_GAP ? prone[0] : -1;
}

static bool stands_out(const pw_integers *found) {
    double best = found->distances[0], second = found->distances[1];
    return second > fmin(RATIO * best, best + DECISIVE_GAP) && second > best + LEAST_GAP;
}

typedef enum { PASSED, TOO_WEAK, CONTRADICTED } trial;

/* If the set passes, its integers are filled in. If not, it loses its worst member. */
static trial try_set(const pw_kalman *k, double success_rate, integer_set *set) {
    double floats[N], scores[N], weights[N][N], largest = square(MISFIT_W);
    int n = set->count, worst = -1;
    pw_integers found;
    float_solution(k, set, floats, weights);
    if (!pw_lambda(n, floats, (double *)weights, success_rate, &found) || !pw_invert(n, N, (double *)weights)) {
        leave_out(set, noisiest(set));
        return TOO_WEAK;
    }
    memcpy(set->baseline_m, k->vectors[0] + PW_BASELINE, sizeof set->baseline_m);
    for (int i = 0; i < n; i++) {
        double score = 0;
        for (int j = 0; j < n; j++) score += weights[i][j] * (floats[j] - found.candidates[0][j]);
        if (square(score) > largest * weights[i][i]) largest = square(score) / weights[i][i], worst = i;
        scores[i] = score;
        set->members[i].cycles = found.candidates[0][i];
        for (int axis = 0; axis < 3; axis++) set->baseline_m[axis] -= with_state(k, &set->members[i], axis) * score;
    }
    bool fits = worst < 0 && found.distances[0] < n + MISFIT_SIGMAS * sqrt(2 * n);
    if (fits && stands_out(&found)) {
        int quarter = find_quarter(set, weights, scores);
        if (quarter < 0) return PASSED;
        leave_out(set, quarter);
        return TOO_WEAK;
    }
    leave_out(set, worst < 0 ? noisiest(set) : worst);
    return CONTRADICTED;
}

static int directions_of(const integer_set *set) {
    int count = 0;
    for (int i = 0; i < set->count; i++)
        count += i == 0 || set->members[i].track->satellite != set->members[i - 1].track->satellite;
    return count;
}

bool pw_resolve_sky(const pw_phase_model *model, const pw_differences *epoch, int turn, integer_set *set) {
    list_candidates(model, epoch, turn, set);
    while (set->count > MOST_AT_ONCE) leave_out(set, noisiest(set));
    set->offered = set->count;
    int held = pw_count_fixes(model, epoch).directions;
    for (int contradictions = 0; set->count && held + directions_of(set) >= FEWEST_DIRECTIONS;) {
        if (set->count < LEAST_SHARE * (set->count + contradictions)) break;
        trial result = try_set(&model->kalman, SKY_SUCCESS_RATE, set);
        if (result == PASSED) return true;
        contradictions += result == CONTRADICTED;
    }
    return false;
}

void pw_fix_set(pw_phase_model *model, const integer_set *set) {
    for (const double_difference *d = set->members; d < set->members + set->count; d++)
        pw_fix_track(model, d->track, d->main, d->cycles, d->wavelength_m);
}

void pw_extend_fix(pw_phase_model *model, const pw_differences *epoch, int turn) {
    /* A diffracted signal's phase can creep round a whole cycle with no slip to show for it. */
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        double multipath_m = fabs(model->kalman.vectors[0][t->errors[PW_MULTIPATH]]);
        t->broken |=
            multipath_m > fmin(LOOSE_CYCLES * wavelength_of(t, epoch), LOOSE_W * sqrt(t->prior_m2[PW_MULTIPATH]));
    }
    integer_set all, one;
    one.step_m = 0;
    list_candidates(model, epoch, turn, &all);
    for (int next = 0; next < all.count;) {
        int satellite = all.members[next].track->satellite;
        for (one.count = 0; next < all.count && all.members[next].track->satellite == satellite; next++)
            one.members[one.count++] = all.members[next];
        while (one.count && try_set(&model->kalman, SATELLITE_SUCCESS_RATE, &one) != PASSED) continue;
        pw_fix_set(model, &one);
    }
}
