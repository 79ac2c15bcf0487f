#include "baseline/sampling.h"

#include <math.h>

#include "baseline/tracks.h"
#include "math/algebra.h"
#include "tuning.h"

static double multipath_limit_m2(const pw_phase_model *model) {
    if (model->count <= PLENTY) return INFINITY;
    double variances_m2[PW_MAX_TRACKS];
    for (int i = 0; i < model->count; i++) variances_m2[i] = pw_track_noise_m2(&model->tracks[i]);
    return pw_median(model->count, variances_m2);
}

static const pw_track *best_of_group(const pw_phase_model *model, const pw_track *member) {
    const pw_track *best = member;
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        if (t->group == member->group && pw_track_noise_m2(t) < pw_track_noise_m2(best)) best = t;
    return best;
}

void pw_sample_phases(const pw_phase_model *model, const pw_differences *epoch, pw_phase_history *history) {
    double limit_m2 = multipath_limit_m2(model);
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        if (pw_track_noise_m2(t) > limit_m2 || t->satellite / PW_SYSTEM_SIZE == PW_GLONASS) continue;
        const pw_track *pivot = best_of_group(model, t);
        const pw_difference *a = &epoch->rows[t->row], *b = &epoch->rows[pivot->row];
        if (pivot == t || ((a->flags | b->flags) & PW_HALF_CYCLE)) continue;
        double design[3];
        for (int i = 0; i < 3; i++)
            design[i] = epoch->geometries[a->geometry].design[i] - epoch->geometries[b->geometry].design[i];
        pw_record_phase(history, model->filters->estimate + PW_BASELINE, design, a->phase_m - b->phase_m,
                        a->wavelength_m, pw_track_noise_m2(t) + pw_track_noise_m2(pivot));
    }
}
