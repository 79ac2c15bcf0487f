/* The Kalman filter of precise point positioning (Xu 2011, eq. 5 to 15). It runs forward or backward in time. */
#ifndef PITWALL_PPP_FILTER_H
#define PITWALL_PPP_FILTER_H

#include "pitwall/kalman.h"
#include "pitwall/ppp_range.h"

/* A satellite's states. */
enum { PW_PPP_TRACKS = 80 };
enum { PW_AMBIGUITY, PW_CLOCK_ERROR, PW_SLOW_ERROR, PW_CODE_BIAS, PW_PPP_TRACK_STATES };

typedef struct {
    int32_t satellite; /* 0 marks a free place */
    int32_t arc, failures, states[PW_PPP_TRACK_STATES];
    int64_t time_ns;
    pw_clock_span clock;
} pw_ppp_track;

/* All zeros at first, but for the first three fields. */
typedef struct {
    bool is_kinematic;
    double noise_scales[PW_OBSERVABLES]; /* this receiver's noise, as a multiple of a geodetic station's */
    double walk_scales[PW_SATELLITES];   /* each clock's walk, as a multiple of what its table shows */
    int64_t time_ns;
    int32_t slips;      /* that the w-test found */
    double origin_m[3]; /* of the position's states */
    pw_ppp_track tracks[PW_PPP_TRACKS];
    pw_kalman kalman;
} pw_ppp_filter;

typedef struct {
    int64_t time_ns;
    double marker_m[3], covariance_m2[3][3]; /* ECEF */
    double zenith_m;                         /* the troposphere's whole delay */
    double reliability_m; /* the most that one outlier, too small to be found, could have moved the marker (eq. 15) */
    int32_t satellites;   /* whose phase was used */
} pw_ppp_fix;

/* Take one epoch's ranges, at least one, which were linearised about `marker_m`. They get the w-test's findings. */
void pw_ppp_update(pw_ppp_filter *filter, int64_t time_ns, const double marker_m[3], int count, pw_ppp_range *ranges,
                   pw_ppp_fix *fix);

#endif
