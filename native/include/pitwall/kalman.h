/* A Kalman filter whose states come and go. A free slot is all zeros, and is the first to be used again. */
#ifndef PITWALL_KALMAN_H
#define PITWALL_KALMAN_H

#include <stdbool.h>
#include <stdint.h>

enum { PW_MAX_STATES = 344, PW_MAX_TERMS = 28 };

/* What the innovations v say of a 3-vector d whose effect on them is G: the normal equations G'W G d = G'W v. */
typedef struct {
    double normal[3][3], right[3];
} pw_evidence;

typedef struct {
    int32_t size;
    bool used[PW_MAX_STATES];
    double estimate[PW_MAX_STATES];
    double covariance[PW_MAX_STATES][PW_MAX_STATES];
} pw_kalman;

/* A linear combination of states. */
typedef struct {
    int32_t count, states[PW_MAX_TERMS];
    double factors[PW_MAX_TERMS];
} pw_combination;

/* A new state of zero that is independent of the others. The caller sees to it that there is room. */
int pw_add_state(pw_kalman *k, double variance);
void pw_remove_state(pw_kalman *k, int state);

/* It writes only what either has in use, as a whole filter is a megabyte. */
void pw_copy_filter(pw_kalman *to, const pw_kalman *from);

/* Each state becomes factors[i] times itself, plus noise of variances[i]. */
void pw_fade_states(pw_kalman *k, const double *factors, const double *variances);

/* State `to` gains `factor` times state `from`. */
void pw_couple_states(pw_kalman *k, int to, int from, double factor);

double pw_combine(const pw_combination *c, const double *vector);

/* The covariance of the combination with every state. */
void pw_spread(const pw_kalman *k, const pw_combination *c, double *covariances);

/* Condition on the combination being exactly `value`. Gives the logarithm of that value's likelihood. */
double pw_constrain(pw_kalman *k, const pw_combination *c, double value);

/* x += E d and P += E C E', where the three columns of E are `directions`. */
void pw_shift_states(pw_kalman *k, const double *const directions[3], const double d[3], const double *c);

/* The estimate d, its covariance (either may be NULL), and d'N d, which is chi-square with 3 degrees of freedom. */
double pw_weigh(const pw_evidence *e, double estimate[3], double *covariance);

#endif
