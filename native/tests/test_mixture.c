/* The mixture of filters and the shared update, against figures worked by hand. */
#include "check.h"
#include "math/mixture.h"
#include "math/update.h"

static pw_kalman filters[2];
static const pw_combination ONLY_STATE = {1, {0}, {1}};

/* A still wall at 0 +- 1 and a moving one at 10 +- 2, at odds of three to one. */
static void test_disagreement_widens_the_mixture(void) {
    double probabilities[2] = {0.5, 0.5}, mean, variance;
    pw_add_state(&filters[0], 1), pw_add_state(&filters[1], 4);
    filters[1].estimate[0] = 10;
    pw_reweigh(2, probabilities, (double[2]){-1000 + log(3), -1000});
    pw_blend(2, filters, probabilities, 1, &ONLY_STATE, &mean, &variance);
    CHECK(fabs(mean - 2.5) < 1e-9 && fabs(variance - 20.5) < 1e-9);
    pw_mix(2, filters, (double[MOST_MODELS][MOST_MODELS]){{0.75, 0.25}, {0, 1}});
    CHECK(fabs(filters[0].estimate[0] - 2.5) < 1e-9 && fabs(filters[0].covariance[0][0] - 20.5) < 1e-9);
    CHECK(filters[1].estimate[0] == 10 && filters[1].covariance[0][0] == 4);
}

/* A state of 0 +- 1 is seen as 3 and as 50, each +- 1. The second is left out, and the first counts for half. */
static void test_an_outlier_is_as_if_never_measured(void) {
    static pw_kalman k;
    static double spreads[2][PW_MAX_STATES] = {{1}, {1}}, gains[2][PW_MAX_STATES];
    double cells[4] = {2.0 / 3, -1.0 / 3, -1.0 / 3, 2.0 / 3}, innovations[2] = {3, 50}, scores[2];
    weight_matrix w = {2, 2, cells};
    pw_add_state(&k, 1);
    pw_weighted(w, innovations, scores);
    CHECK(pw_worst_row(w, scores, 0, 4) == 1);
    pw_leave_out(w, 1);
    pw_weighted(w, innovations, scores);
    CHECK(pw_worst_row(w, scores, 0, 4) == -1);
    pw_correct(&k, w, scores, spreads, gains);
    CHECK(fabs(k.estimate[0] - 1.5) < 1e-9 && fabs(k.covariance[0][0] - 0.5) < 1e-9);
}

int main(void) {
    test_disagreement_widens_the_mixture();
    test_an_outlier_is_as_if_never_measured();
    return 0;
}
