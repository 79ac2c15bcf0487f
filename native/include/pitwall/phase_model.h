/* The state of a filter on single-differenced phase. For one signal,
 *
 *   phase = design . baseline + wet_mapping zenith - (wavelength / L1)^2 ionosphere + antenna pattern
 *           + multipath + near field + path + wavelength cycles + ambiguity + the clock term of its group + noise
 *
 * A group is one system, band and pair of tracking modes, so that a quarter-cycle shift between modes goes into the
 * clock term. Two signals of a group are fixed to each other by sharing one ambiguity state. */
#ifndef PITWALL_PHASE_MODEL_H
#define PITWALL_PHASE_MODEL_H

#include "pitwall/difference.h"
#include "pitwall/kalman.h"
#include "pitwall/multipath.h"

/* The permanent states. The baseline is to the phase centre of the upper band, above 1.5 GHz. */
enum {
    PW_BASELINE = 0,
    PW_VELOCITY = 3,
    PW_ZENITH = 6,           /* the rover's wet delay, less the reference's, less what UNB3 predicts */
    PW_LOWER_CENTRE = 7,     /* from the upper band's phase centre to the lower band's */
    PW_PATTERNS = 10,        /* for each of the two, how the antennas differ by elevation */
    PW_PATTERN_TERMS = 3,    /* Legendre polynomials of degrees 2 to 4 */
    PW_SKY_IONOSPHERE = 16,  /* the part that all satellites share: at the zenith, and its slopes east and north */
    PW_ANCHOR = 19,          /* the baseline at the moment when the filter settled */
    PW_AZIMUTH_PATTERN = 22, /* how the antennas and their surroundings differ by azimuth, on all bands alike */
    PW_AZIMUTH_TERMS = 10,   /* harmonics of degrees 2 and 3 */
    PW_PERMANENT_STATES = 32
};

/* The errors that last: two of each signal, and two of each satellite. `PW_MULTIPATH` changes within minutes, and
 * `PW_NEAR_FIELD` as the satellite crosses the sky. `PW_PATH` is the same on all bands: air, foliage, diffraction. */
enum { PW_MULTIPATH, PW_NEAR_FIELD, PW_PATH, PW_IONOSPHERE, PW_ERRORS };

enum { PW_MAX_TRACKS = 48 }; /* with five states each. The work grows with the cube of this, and more add little */

/* What the wall may be doing. The first model assumes least, so it alone tests the signals and learns the noise. */
enum { PW_ACCELERATING, PW_SLIDING, PW_CREEPING, PW_STILL, PW_STEPPING, PW_MOTIONS };

typedef struct {
    double cycles;              /* a whole number */
    double prior_m2[PW_ERRORS]; /* the variances that its errors would have with no observations */
    int32_t errors[PW_ERRORS];  /* their states; 0 for one that is not modelled */
    int32_t ambiguity;          /* its state */
    int32_t group, row;         /* the row is in the current epoch */
    pw_recall recall;
    double disturbance; /* the logarithm of a factor on its errors' variances, while they exceed the site's */
    double last_test;   /* its w-test at the last update, or 0 */
    double rested_s;
    float deficit_db; /* of C/N0, smoothed */
    uint16_t satellite;
    bool broken; /* the phase may have slipped since the last update */
} pw_track;

/* What the residuals have shown of the site. */
typedef struct {
    /* Natural logarithms of factors on the a priori variances. The near field and the path take the multipath's too. */
    double white, multipath, near_field, path, ionosphere, sky_ionosphere, weather;
    double tilt;             /* how much faster than 1 / sin^2 the variances grow towards the horizon, as a power */
    double times[PW_ERRORS]; /* the same, on the correlation times */
    double zenith_change_m, zenith_change_m2; /* fading sums of the zenith's corrections, and of their variances */
    double observed_s;
    float usual_gap_db[PW_CARRIERS]; /* the reference's C/N0 less the rover's, for unobstructed signals */
    double gap_weights[PW_CARRIERS];
} pw_site_noise;

typedef struct {
    int32_t motions;               /* how many of the models are run */
    pw_kalman filters[PW_MOTIONS]; /* all have the same states in the same places */
    double probabilities[PW_MOTIONS];
    pw_track tracks[PW_MAX_TRACKS];
    /* Signals that have just gone missing, as when a radio loses a frame. They keep their errors: one that came back
     * as new would bring the same multipath as fresh evidence. Together the two lists hold at most PW_MAX_TRACKS. */
    pw_track resting[PW_MAX_TRACKS];
    int32_t count, resting_count;
    pw_site_noise noise;
    double sky_prior_m2; /* as `prior_m2`, for PW_SKY_IONOSPHERE */
} pw_phase_model;

#endif
