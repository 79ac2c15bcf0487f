/* One epoch's innovations in a phase filter: forming them, testing them, and updating with those that pass. */
#ifndef PITWALL_INNOVATIONS_H
#define PITWALL_INNOVATIONS_H

#include "pitwall/phase_model.h"

/* The equations, which are the same under every motion. */
typedef struct {
    int count;
    pw_combination rows[PW_MAX_TRACKS];
    double phases_m[PW_MAX_TRACKS], white_m2[PW_MAX_TRACKS];
} phase_equations;

typedef struct {
    int count, freedom;                           /* rows, and those that are left beyond clocks and outliers */
    double spreads[PW_MAX_TRACKS][PW_MAX_STATES]; /* H P */
    double weights[PW_MAX_TRACKS][PW_MAX_TRACKS]; /* W of math/update.h */
    double values[PW_MAX_TRACKS];                 /* v */
    double log_determinant;                       /* of their covariance, less a term that all motions share */
} innovations;

typedef struct {
    double tests[PW_MAX_TRACKS]; /* the w-tests before any rejection, capped; NaN where nothing checks one */
    bool stepped; /* a sudden movement explains the innovations better than outliers do; nothing more was rejected */
    double step_m[3];
    double detectable_m; /* the smallest step that this epoch alone would show, in the worst direction; 0 if unknown */
} verdict;

void pw_form_equations(const pw_phase_model *model, const pw_differences *epoch, phase_equations *equations);

/* Without the tracks that are broken. False if the covariance is spoilt. */
bool pw_form_innovations(const pw_phase_model *model, int motion, const phase_equations *equations, innovations *v);

/* Baarda's data snooping, which marks the tracks that it rejects as broken. A sudden movement is a rival to each
 * outlier, if its test exceeds `step_test`. */
verdict pw_snoop(pw_phase_model *model, const phase_equations *equations, innovations *v, double step_test);

/* Gives the logarithm of the innovations' likelihood. */
double pw_update(pw_kalman *k, innovations *v);

#endif
