/* The stochastic model of the phase filter, and how it is scaled to a site. */
#ifndef PITWALL_SITE_NOISE_H
#define PITWALL_SITE_NOISE_H

#include "pitwall/phase_model.h"

/* The correlation time of each kind of error. */
double pw_error_time_s(const pw_site_noise *noise, int error);

/* The usual difference between the air along the two ends' lines of sight. */
double pw_turbulence_m(const pw_geometry *geometry, double length_m);

/* How much longer the path through the ionosphere is than at the zenith. */
double pw_ionosphere_slant(const pw_geometry *geometry);

/* How much weaker one end receives the signal than the other, beyond what is usual. 0 without C/N0. */
float pw_deficit_db(const pw_site_noise *noise, const pw_difference *row);
void pw_learn_usual_gaps(pw_site_noise *noise, const pw_differences *epoch);

double pw_white_m2(const pw_site_noise *noise, const pw_difference *row, const pw_geometry *geometry);
void pw_error_variances(const pw_site_noise *noise, const pw_geometry *geometry, const pw_track *track, double length_m,
                        double variances_m2[PW_ERRORS]);
double pw_sky_ionosphere_m2(const pw_site_noise *noise, double length_m);

/* After an outage the air may be in any mood, so a calm that was learnt before it is forgotten. */
void pw_age_noise(pw_site_noise *noise, double interval_s);

/* The size of the multipath, against that of an ordinary site. */
double pw_roughness(const pw_site_noise *noise);

/* Little multipath, and a short baseline. */
bool pw_is_clean(const pw_phase_model *model);

/* The first filter, just before an update. */
typedef struct {
    double estimate[PW_MAX_STATES], zenith_m2;
} prediction;

/* After that update. `tests` are the tracks' w-tests. If the model is right, their variance is 1 and each is
 * independent of the last. */
void pw_learn_noise(pw_phase_model *model, const pw_differences *epoch, const prediction *before, const double *tests,
                    double interval_s);

#endif
