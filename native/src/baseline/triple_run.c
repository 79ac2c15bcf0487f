#include "pitwall/triple_run.h"

#include "baseline/code_baseline.h"

static const double CODE_DISTRUST = 25; /* on the variance: one epoch of code may be all multipath */
/* With much process noise the filter never gets to 5 mm, but after two hours it is as good as it will be. */
static const double SETTLED_SIGMA_M = 0.005, SETTLING_TIME_S = 2 * 3600, LARGEST_SIGMA_M = 0.1;

bool pw_start_triple(pw_triple_run *run, const pw_differences *epoch) {
    *run = (pw_triple_run){0};
    pw_estimate *e = &run->filter.estimate;
    if (!pw_code_baseline(epoch, e)) return false;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) e->covariance_m2[i][j] *= CODE_DISTRUST;
    return run->running = true;
}

void pw_advance_triple(pw_triple_run *run, double process_m2_s, double interval_s, int count,
                       const pw_increment *increments, pw_triple_outcome *outcome) {
    pw_triple_update(&run->filter, process_m2_s * interval_s, count, increments, outcome);
    if (outcome->satellites) run->observed_s += interval_s;
    double sigma_m = pw_largest_sigma_m(&run->filter.estimate);
    run->settled |= sigma_m < SETTLED_SIGMA_M || (run->observed_s >= SETTLING_TIME_S && sigma_m < LARGEST_SIGMA_M);
}

bool pw_triple_is_usable(const pw_triple_run *run) {
    return run->settled && pw_largest_sigma_m(&run->filter.estimate) < LARGEST_SIGMA_M;
}
