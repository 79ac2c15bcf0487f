/* What the files of the network filter share. */
#ifndef PITWALL_NETWORK_PARTS_H
#define PITWALL_NETWORK_PARTS_H

#include "pitwall/network.h"
#include "pitwall/troposphere.h"

/* reduce.c */

typedef struct {
    double length_m; /* the range and the troposphere, less the satellite's clock */
    double ionosphere_m, rate_m_s, toward[3], wet_mapping;
} ray;

ray pw_net_ray(const pw_network *net, const pw_satellite *state, const pw_site *site, const pw_troposphere *air,
               double late_s);
int pw_net_band(int satellite, int index); /* 0 if its system has fewer */
void pw_net_reduce(pw_network *net, const pw_sky *sky, const pw_epoch *epochs, double sin_mask, pw_net_workspace *work);

/* model.c */

enum { NET_IONOSPHERE, NET_PATH, NET_ZENITH };

double pw_net_dispersion(double wavelength_m); /* the ionosphere's delay on a carrier, against that on L1 */

/* The variance of the difference between two places in one of those, at the zenith and before any learning. */
double pw_net_variogram_m2(int field, const pw_site *a, const pw_site *b);
double pw_net_multipath_m2(void);

/* The covariance of a satellite's ionosphere at two references, and that of one reference's multipath on two bands. */
double pw_net_ionosphere_m2(const pw_network *net, int r, int q, double sin_elevation);
double pw_net_echo_m2(const pw_net_reference *reference, double sin_elevation, double dispersion, double other);
double pw_net_renewal(double interval_s); /* the share of those that is new after an interval */

double pw_net_covariance_m2(const pw_network *net, int field, int r, int q);
double pw_net_sin_elevation(const pw_network *net, const pw_net_satellite *s);
void pw_net_add_noise_pair(pw_network *net, const pw_net_satellite *s, int r, int q, double share);
void pw_net_add_noise(pw_network *net, const pw_net_satellite *s, double share);
void pw_net_predict(pw_network *net, double interval_s);
void pw_net_antenna_terms(const double toward[3], double dispersion, double terms[PW_NET_ANTENNA_TERMS]);
pw_combination pw_net_model(const pw_network *net, const pw_net_satellite *s, int reference, const double toward[3],
                            double wet_mapping, double dispersion);

/* members.c */

pw_net_satellite *pw_net_admit(pw_network *net, int satellite, const pw_satellite *state);
void pw_net_dismiss(pw_network *net, pw_net_satellite *s);

/* tracks.c */

static inline pw_net_signal *pw_net_signal_of(pw_network *net, const pw_net_row *row) {
    return &net->satellites[row->place].signals[row->band];
}

static inline pw_net_track *pw_net_track_of(pw_network *net, const pw_net_row *row) {
    return &pw_net_signal_of(net, row)->tracks[row->reference];
}

int pw_net_room(const pw_network *net); /* states that are free */

/* Fixed, or known as well as if it were. Some receivers shift some satellites by a quarter of a cycle. */
bool pw_net_is_settled(const pw_network *net, const pw_net_track *track);

void pw_net_close(pw_network *net, pw_net_track *track);
void pw_net_follow(pw_network *net, pw_net_workspace *work, double interval_s);

/* Split the rows' values of one kind into each signal's `common` and each group's clock, by medians. */
void pw_net_align(pw_network *net, const pw_net_workspace *work, int kind);

/* steps.c, in the order of an epoch */

void pw_net_age_steps(pw_network *net, const double *factors, double interval_s);
void pw_net_follow_steps(pw_network *net, const pw_net_workspace *work); /* once the workspace has its gains */
void pw_net_fix_steps(pw_network *net, int state, double value_m);       /* before the state is constrained */
void pw_net_test_steps(pw_network *net);
void pw_net_forget_steps(pw_network *net);
void pw_net_remove_state(pw_network *net, int state);

/* update.c and integers.c */

bool pw_net_update(pw_network *net, pw_net_workspace *work, double interval_s);
void pw_net_resolve(pw_network *net, pw_net_workspace *work);

#endif
