/* One epoch's innovations in the phase filter: forming them, testing them, and updating with those that pass. */
#ifndef PITWALL_INNOVATIONS_H
#define PITWALL_INNOVATIONS_H

#include "pitwall/phase_model.h"

typedef struct {
    int count;
    pw_combination rows[PW_MAX_TRACKS];
    double spreads[PW_MAX_TRACKS][PW_MAX_STATES]; /* H P */
    /* W, the inverse of H P H' + R, with the clock terms and the rejected rows eliminated from it. */
    double weights[PW_MAX_TRACKS][PW_MAX_TRACKS];
    double values[PW_MAX_TRACKS];       /* v */
    double least_weight[PW_MAX_TRACKS]; /* below which a row has no redundancy left to test it by */
} innovations;

typedef struct {
    double misfit; /* the mean squared w-test before any rejection, each capped */
    int rejected;  /* their tracks are marked broken */
    bool stepped;  /* a sudden movement explains the innovations better than outliers do; nothing more was rejected */
    double step_m[3];
} verdict;

bool pw_form_innovations(const pw_phase_model *model, const pw_differences *epoch, innovations *v);

/* Data snooping (Baarda's w-test), with a sudden movement as a rival to each outlier if its test exceeds `step_test`.
 */
verdict pw_snoop(pw_phase_model *model, innovations *v, double step_test);

void pw_update(pw_kalman *k, const innovations *v);

#endif
