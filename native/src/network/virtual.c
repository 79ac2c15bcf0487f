/* What the network filter predicts at a monitor. */
#include <math.h>

#include "math/algebra.h"
#include "math/constants.h"
#include "network/parts.h"
#include "tuning.h"

enum { N = PW_MAX_REFERENCES };

static double spread_m2(const pw_network *net, const pw_site *a, const pw_site *b) {
    return exp(net->ionosphere) * pw_net_variogram_m2(NET_IONOSPHERE, a, b) + pw_net_variogram_m2(NET_PATH, a, b);
}

/* Ordinary kriging, where Andersson (2006, eq. 80 and 94) weights by inverse distance. It follows a gradient beyond
 * the references too, and averages the multipath of those that stand close together. */
static void krige(const pw_network *net, const bool trusted[N], const pw_site *monitor, double weights[N]) {
    double errors_m2[N][N] = {{0}}, sum = 0; /* of each reference taken alone for the monitor */
    for (int r = 0; r < N; r++)
        for (int q = 0; q < N; q++) {
            const pw_site *a = &net->references[r].site, *b = &net->references[q].site;
            if (trusted[r] && trusted[q])
                errors_m2[r][q] = (spread_m2(net, a, monitor) + spread_m2(net, b, monitor) - spread_m2(net, a, b)) / 2;
            if (r == q) errors_m2[r][q] += exp(net->references[r].multipath) * pw_net_multipath_m2();
        }
    bool solved = pw_invert(N, N, (double *)errors_m2);
    for (int r = 0; r < N; r++) {
        weights[r] = 0;
        for (int q = 0; q < N && trusted[r]; q++) weights[r] += solved ? errors_m2[r][q] : 1;
        sum += weights[r];
    }
    for (int r = 0; r < N; r++) weights[r] /= sum;
}

/* The zenith delay is also carried to the monitor's height, as far as the references' heights show its slope. */
static void reach_height(const pw_network *net, const bool trusted[N], const pw_site *monitor, pw_net_view *view) {
    double mean_m = 0, count = 0, rise_m = monitor->height_m,
           leverage_m2 = square(NET_ZENITH_ERROR_M / ZENITH_PER_HEIGHT);
    for (int r = 0; r < N; r++) {
        double height_m = net->references[r].site.height_m;
        if (trusted[r]) mean_m += (height_m - mean_m) / ++count, rise_m -= view->weights[r] * height_m;
    }
    for (int r = 0; r < N; r++) leverage_m2 += trusted[r] * square(net->references[r].site.height_m - mean_m);
    for (int r = 0; r < N; r++)
        view->zenith_weights[r] =
            view->weights[r] + trusted[r] * rise_m * (net->references[r].site.height_m - mean_m) / leverage_m2;
}

static double blended_zenith_m(const pw_network *net, const pw_net_view *view) {
    double sum_m = 0;
    for (int r = 0; r < N; r++)
        sum_m += view->zenith_weights[r] * net->kalman.estimate[net->references[r].states[PW_NET_ZENITH]];
    return sum_m;
}

void pw_network_weigh(const pw_network *net, const bool trusted[N], const pw_site *monitor, pw_net_view *view) {
    bool drawn[N], any = false, first = true;
    for (int r = 0; r < N; r++) {
        any |= drawn[r] = trusted[r] && net->references[r].anchored;
        first &= view->weights[r] == 0;
    }
    if (!any) return;
    double before_m = blended_zenith_m(net, view);
    krige(net, drawn, monitor, view->weights);
    reach_height(net, drawn, monitor, view);
    if (!first) view->zenith_offset_m += before_m - blended_zenith_m(net, view);
}

/* One term of a reference's antenna, where it stood at its anchor. */
static double antenna_m(const pw_network *net, int r, int term) {
    return net->kalman.estimate[net->references[r].states[term < 3 ? PW_NET_ANCHOR + term : term]];
}

void pw_network_let_go(const pw_network *net, int reference, pw_net_view *view) {
    double share = view->shares[reference];
    for (int r = 0; r < N; r++) {
        double change = share * (view->weights[r] - (r == reference));
        view->shares[r] += change;
        for (int i = 0; i < PW_NET_ANTENNA_TERMS; i++) view->offsets_m[i] -= change * antenna_m(net, r, i);
    }
}

/* A signal needs a fixed track at a reference that is drawn on, and none afloat at the one that leads. */
static bool serves(const pw_network *net, const pw_net_signal *signal, const pw_net_view *view) {
    bool held = false;
    for (int r = 0; r < N; r++) {
        const pw_net_track *track = &signal->tracks[r];
        if (!pw_net_is_settled(net, track) && view->weights[r] > NET_LEADING_WEIGHT) return false;
        held |= track->open && !track->ambiguity && track->rested_s == 0 && view->weights[r] != 0;
    }
    return signal->usable && held;
}

static double interpolated_m(const pw_network *net, const pw_net_view *view, const pw_net_satellite *s, const ray *path,
                             double dispersion) {
    double terms[PW_NET_ANTENNA_TERMS], sum_m = path->wet_mapping * view->zenith_offset_m;
    pw_net_antenna_terms(path->toward, dispersion, terms);
    for (int i = 0; i < PW_NET_ANTENNA_TERMS; i++) sum_m += terms[i] * view->offsets_m[i];
    for (int r = 0; r < N; r++) {
        for (int i = 0; i < PW_NET_ANTENNA_TERMS; i++)
            sum_m += terms[i] * (view->shares[r] - view->weights[r]) * antenna_m(net, r, i);
        if (view->weights[r] == 0) continue;
        double wet_mapping = path->wet_mapping * view->zenith_weights[r] / view->weights[r];
        pw_combination model = pw_net_model(net, s, r, path->toward, wet_mapping, dispersion);
        sum_m += view->weights[r] * pw_combine(&model, net->kalman.estimate);
    }
    return sum_m;
}

int pw_network_virtual(const pw_network *net, const pw_net_view *view, const pw_site *monitor, const pw_site *home,
                       pw_observation *rows) {
    pw_troposphere air = pw_unb3(home->latitude_rad, home->height_m, net->time_ns);
    int count = 0;
    for (const pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++) {
        if (!s->satellite) continue;
        ray path = pw_net_ray(net, &s->state, monitor, &air, 0);
        double length_m = pw_net_ray(net, &s->state, home, &air, 0).length_m;
        for (int index = 0; index < PW_NET_BANDS; index++) {
            const pw_net_signal *signal = &s->signals[index];
            if (!serves(net, signal, view)) continue;
            int band = pw_net_band(s->satellite, index);
            double wavelength_m = LIGHT_M_S / pw_frequency_hz(s->satellite, band, 0);
            double dispersion = pw_net_dispersion(wavelength_m), plasma_m = dispersion * path.ionosphere_m;
            double errors_m = signal->common[PW_NET_PHASE] + interpolated_m(net, view, s, &path, dispersion);
            rows[count++] = (pw_observation){
                .code_m = length_m + plasma_m + signal->common[PW_NET_CODE],
                .phase_cycles = (length_m - plasma_m + errors_m) / wavelength_m,
                .doppler_hz = NAN,
                .cn0_dbhz = (float)signal->common[PW_NET_POWER],
                .lock_s = NAN,
                .satellite = (uint16_t)s->satellite,
                .band = (uint8_t)band,
                .attribute = net->attributes[s->satellite / PW_SYSTEM_SIZE * PW_NET_BANDS + index],
                .flags = signal->broken ? PW_LOST_LOCK : 0,
            };
        }
    }
    return count;
}
