/* Interacting multiple models (Blom and Bar-Shalom 1988): Kalman filters with the same states and different dynamics.
 */
#ifndef PITWALL_MIXTURE_H
#define PITWALL_MIXTURE_H

#include "pitwall/kalman.h"

enum { MOST_MODELS = 5 };

/* Each filter `to` becomes the blend of all by shares[to][from]: their mean, and their covariances plus the scatter of
 * their estimates about that mean. */
void pw_mix(int count, pw_kalman *filters, double shares[][MOST_MODELS]);

/* The mean and the n x n covariance of some combinations of the states, in the blend by `probabilities`. */
void pw_blend(int count, const pw_kalman *filters, const double *probabilities, int n,
              const pw_combination *combinations, double *means, double *covariance);

/* Bayes' rule. */
void pw_reweigh(int count, double *probabilities, const double *log_likelihoods);

#endif
