#include "pitwall/triple_run.h"

#include <math.h>
#include <stddef.h>

#include "baseline/code_baseline.h"
#include "tuning.h"

bool pw_start_triple(pw_triple_run *run, const pw_differences *epoch) {
    *run = (pw_triple_run){0};
    pw_estimate *e = &run->filter.estimate;
    if (!pw_code_baseline(epoch, NULL, e)) return false;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) e->covariance_m2[i][j] *= TRIPLE_DISTRUST;
    return run->running = true;
}

void pw_advance_triple(pw_triple_run *run, double process_m2_s, double interval_s, int count,
                       const pw_increment *increments, pw_triple_outcome *outcome) {
    pw_triple_update(&run->filter, process_m2_s * interval_s, count, increments, outcome);
    if (outcome->satellites) run->observed_s += interval_s;
    double sigma_m = pw_largest_sigma_m(&run->filter.estimate);
    run->settled |= sigma_m < TRIPLE_SETTLED_M || (run->observed_s >= TRIPLE_SETTLING_S && sigma_m < TRIPLE_OK_M);
}

pw_estimate pw_triple_estimate(const pw_triple_run *run) {
    pw_estimate e = run->filter.estimate;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) e.covariance_m2[i][j] *= 1 + fmax(run->filter.excess, 0);
    return e;
}

bool pw_triple_is_usable(const pw_triple_run *run) {
    return run->settled && pw_largest_sigma_m(&run->filter.estimate) < TRIPLE_OK_M;
}
