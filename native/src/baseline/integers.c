#include "baseline/integers.h"

#include <math.h>
#include <string.h>

#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"
#include "tuning.h"

enum { N = PW_MAX_INTEGERS, MOST_AT_ONCE = 24 };
typedef struct double_difference double_difference;

static const double L2_WAVELENGTH_M = 0.2442;
static const int FEWEST_DIRECTIONS = 4; /* one more than the position needs */

static double wavelength_of(const pw_track *t, const pw_differences *epoch) {
    return epoch->rows[t->row].wavelength_m;
}

/* Between makes of receiver, the ambiguities of GLONASS and of a geostationary satellite need not be whole. */
static bool is_fixable(const pw_track *t, const pw_differences *epoch) {
    bool is_whole = t->satellite / PW_SYSTEM_SIZE != PW_GLONASS && !pw_is_geostationary(t->satellite);
    return is_whole && !t->broken && !(epoch->rows[t->row].flags & PW_HALF_CYCLE) &&
           pw_track_noise_m2(t) < square(FIXABLE_CYCLES * wavelength_of(t, epoch));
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
        if (is_fixed || is_fixable(t, epoch)) weights[is_fixed] += 1 / sqrt(pw_track_noise_m2(t));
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
        if (lead > 0 || (lead == 0 && pw_track_noise_m2(t) < pw_track_noise_m2(best))) best = t;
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

static void float_solution(const pw_kalman *k, const integer_set *set, double *floats, double covariance[N][N]) {
    for (int i = 0; i < set->count; i++) {
        const double_difference *a = &set->members[i];
        floats[i] = (k->estimate[a->track->ambiguity] - k->estimate[a->main->ambiguity]) / a->wavelength_m;
        for (int j = 0; j <= i; j++) {
            const double_difference *b = &set->members[j];
            covariance[i][j] = covariance[j][i] =
                (with_state(k, a, b->track->ambiguity) - with_state(k, a, b->main->ambiguity)) / b->wavelength_m;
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
        if (pw_track_noise_m2(set->members[i].track) > pw_track_noise_m2(set->members[worst].track)) worst = i;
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
    memcpy(set->baseline_m, k->estimate + PW_BASELINE, sizeof set->baseline_m);
    for (int i = 0; i < n; i++) {
        double score = 0;
        for (int j = 0; j < n; j++) score += weights[i][j] * (floats[j] - found.candidates[0][j]);
        if (square(score) > largest * weights[i][i]) largest = square(score) / weights[i][i], worst = i;
        scores[i] = score;
        set->members[i].cycles = found.candidates[0][i];
        for (int axis = 0; axis < 3; axis++) set->baseline_m[axis] -= with_state(k, &set->members[i], axis) * score;
    }
    set->gap = found.distances[1] - found.distances[0];
    if (worst < 0 && pw_is_convincing(&found, n, &(pw_acceptance){RATIO, DECISIVE_GAP, LEAST_GAP, MISFIT_SIGMAS})) {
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

bool pw_resolve_sky(const pw_phase_model *model, int motion, const pw_differences *epoch, int turn, double success_rate,
                    integer_set *set) {
    list_candidates(model, epoch, turn, set);
    while (set->count > MOST_AT_ONCE) leave_out(set, noisiest(set));
    int held = pw_count_fixes(model, epoch).directions;
    for (int contradictions = 0; set->count && held + directions_of(set) >= FEWEST_DIRECTIONS;) {
        if (set->count < LEAST_KEPT * (set->count + contradictions)) break;
        trial result = try_set(&model->filters[motion], success_rate, set);
        if (result == PASSED) return true;
        contradictions += result == CONTRADICTED;
    }
    return false;
}

static const pw_track *twin_of(const pw_phase_model *model, const pw_track *track) {
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        if (t->satellite == track->satellite && t->group == track->group && !t->broken) return t;
    return NULL;
}

/* One bad signal spoils one integer, and another position spoils many. */
int pw_compare_integers(const pw_phase_model *model, const integer_set *set) {
    int compared = 0, differing = 0;
    for (const double_difference *d = set->members; d < set->members + set->count; d++) {
        const pw_track *track = twin_of(model, d->track), *main = twin_of(model, d->main);
        if (!track || !main || track->ambiguity != main->ambiguity) continue;
        compared++;
        differing += track->cycles - main->cycles != d->track->cycles - d->main->cycles + d->cycles;
    }
    if (compared < FEWEST_DIRECTIONS) return 0;
    return differing == 0 ? 1 : differing > 1 && 4 * differing > compared ? -1 : 0;
}

void pw_fix_set(pw_phase_model *model, const integer_set *set) {
    for (const double_difference *d = set->members; d < set->members + set->count; d++)
        pw_fix_track(model, d->track, d->main, d->cycles, d->wavelength_m);
}

void pw_extend_fix(pw_phase_model *model, const pw_differences *epoch, int turn) {
    /* A diffracted signal's phase can creep round a whole cycle with no slip to show for it. */
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        const double *estimate = model->filters->estimate;
        double multipath_m = fabs(estimate[t->errors[PW_MULTIPATH]] + estimate[t->errors[PW_NEAR_FIELD]]);
        t->broken |= multipath_m > fmin(LOOSE_CYCLES * wavelength_of(t, epoch), LOOSE_W * sqrt(pw_track_noise_m2(t)));
    }
    integer_set all, one;
    list_candidates(model, epoch, turn, &all);
    for (int next = 0; next < all.count;) {
        int satellite = all.members[next].track->satellite;
        for (one.count = 0; next < all.count && all.members[next].track->satellite == satellite; next++)
            one.members[one.count++] = all.members[next];
        while (one.count && try_set(model->filters, ONE_SUCCESS_RATE, &one) != PASSED) continue;
        pw_fix_set(model, &one);
    }
}
