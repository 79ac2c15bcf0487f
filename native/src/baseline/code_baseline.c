#include "baseline/code_baseline.h"

#include <math.h>
#include <stddef.h>

#include "math/adjustment.h"
#include "math/algebra.h"
#include "model/weights.h"
#include "tuning.h"

bool pw_code_baseline(const pw_differences *epoch, const double *expected_m, pw_estimate *estimate) {
    equation rows[PW_MAX_DIFFERENCES];
    int count = 0;
    for (const pw_difference *row = epoch->rows; row < epoch->rows + epoch->count; row++) {
        const pw_geometry *g = &epoch->geometries[row->geometry];
        if (isnan(row->code_m)) continue;
        /* Receivers of two makes delay each GLONASS channel's code differently, by metres. */
        double spread_m2 = row->satellite / PW_SYSTEM_SIZE == PW_GLONASS ? 4 : 0;
        rows[count++] = (equation){.design = {g->design[0], g->design[1], g->design[2]},
                                   .value = row->code_m,
                                   .weight = 1 / (pw_code_variance_m2(row, g) + spread_m2),
                                   .group = pw_carrier(row->satellite, row->band),
                                   .satellite = row->satellite};
    }
    adjustment fit;
    if (!pw_adjust(3, NULL, CODE_OUTLIER_W, count, rows, &fit) || fit.satellites < PW_FEWEST_SATELLITES) return false;
    /* Nonsense is whittled down to four satellites, which fit anything. */
    if (fit.rejected && fit.satellites == PW_FEWEST_SATELLITES && epoch->geometry_count > fit.satellites) return false;
    /* One wild code among few can put the antenna where it sees no sky, from which it would never come back. */
    bool is_checked = !fit.rejected && fit.satellites > PW_FEWEST_SATELLITES && fit.redundancy > 4;
    if (expected_m && !is_checked && distance3(fit.estimate, expected_m) > WILD_CODE_M) return false;
    double scale = fit.redundancy > 3 ? fmax(1, fit.misfit / (fit.redundancy - 3)) : 1;
    for (int i = 0; i < 3; i++) {
        estimate->baseline_m[i] = fit.estimate[i];
        for (int j = 0; j < 3; j++) estimate->covariance_m2[i][j] = scale * fit.covariance[i][j];
    }
    return true;
}
