/* The stochastic model of the phase filter, and how it is scaled to a site. */
#ifndef PITWALL_SITE_NOISE_H
#define PITWALL_SITE_NOISE_H

#include "pitwall/phase_model.h"

/* The correlation time of each kind of error. */
double pw_error_time_s(int error);

/* How much longer the path through the ionosphere is than at the zenith. */
double pw_ionosphere_slant(const pw_geometry *geometry);

/* How much weaker one end receives the signal than the other, beyond what is usual. 0 without C/N0. */
float pw_deficit_db(const pw_site_noise *noise, const pw_difference *row);
void pw_learn_usual_gaps(pw_site_noise *noise, const pw_differences *epoch);

double pw_white_m2(const pw_site_noise *noise, const pw_difference *row, const pw_geometry *geometry);
void pw_error_variances(const pw_site_noise *noise, const pw_geometry *geometry, float deficit_db, double length_m,
                        double variances_m2[PW_ERRORS]);
double pw_sky_ionosphere_m2(const pw_site_noise *noise, double length_m);

/* How many times larger the lasting errors are here than on a short, open baseline. At least 1. */
double pw_roughness(const pw_site_noise *noise, double length_m);

/* `misfit` is the mean squared w-test of the update, which is 1 if the model is right. */
void pw_scale_noise(pw_phase_model *model, double misfit, double interval_s);

#endif
