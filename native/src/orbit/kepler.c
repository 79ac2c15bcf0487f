/* Broadcast Keplerian elements: IS-GPS-200 table 20-IV, and BDS-SIS-ICD-B1I section 5.2.4.12. */
#include "math/algebra.h"
#include "math/constants.h"
#include "orbit/arcs.h"

static const double GPS_GM = 3.986005e14, GALILEO_BEIDOU_GM = 3.986004418e14, BEIDOU_EARTH_RATE_RAD_S = 7.292115e-5;
static const int64_t BEIDOU_LAG_NS = 14 * SECOND_NS;

typedef struct {
    double sine, cosine;
} direction;

static direction direction_of(double angle_rad) {
    return (direction){sin(angle_rad), cos(angle_rad)};
}

static direction sum_of(direction a, direction b) {
    return (direction){a.sine * b.cosine + a.cosine * b.sine, a.cosine * b.cosine - a.sine * b.sine};
}

/* Exact to double precision below a milliradian, and much cheaper than sin and cos. */
static direction nudged(direction a, double small_rad) {
    double x2 = square(small_rad);
    return sum_of(a, (direction){small_rad * (1 - x2 / 6), 1 - x2 / 2 * (1 - x2 / 12)});
}

/* Newton's method on M = E - e sin E. */
static direction eccentric_anomaly(double mean_rad, double eccentricity) {
    double anomaly_rad = mean_rad;
    direction at = direction_of(anomaly_rad);
    for (int pass = 0; pass < 12; pass++) {
        double step_rad = (mean_rad - anomaly_rad + eccentricity * at.sine) / (1 - eccentricity * at.cosine);
        anomaly_rad += step_rad;
        at = fabs(step_rad) < 1e-3 ? nudged(at, step_rad) : direction_of(anomaly_rad);
        if (fabs(step_rad) < 1e-8) break; /* the next step would be its square */
    }
    return at;
}

/* The elements of a geostationary BeiDou satellite refer to a plane tilted by 5 degrees. */
static void untilt(double v[3]) {
    direction tilt = direction_of(-5 * DEGREE);
    double y = v[1];
    v[1] = tilt.cosine * y + tilt.sine * v[2];
    v[2] = tilt.cosine * v[2] - tilt.sine * y;
}

void pw_kepler_position(const pw_arc *arc, int satellite, double age_s, double position_m[3]) {
    const pw_kepler *k = &arc->kepler;
    int system = satellite / PW_SYSTEM_SIZE;
    bool beidou = system == PW_BEIDOU, geostationary = pw_is_geostationary(satellite);
    double gm = beidou || system == PW_GALILEO ? GALILEO_BEIDOU_GM : GPS_GM;
    double earth_rate = beidou ? BEIDOU_EARTH_RATE_RAD_S : EARTH_RATE_RAD_S;
    double week_s = (double)((arc->time_ns - (beidou ? BEIDOU_LAG_NS : 0)) % WEEK_NS) * 1e-9;

    double a = square(k->sqrt_a), e = k->eccentricity;
    double motion_rad_s = sqrt(gm) / (a * k->sqrt_a) + k->mean_motion_excess_rad_s;
    direction eccentric = eccentric_anomaly(k->mean_anomaly_rad + motion_rad_s * age_s, e);
    double shrink = 1 - e * eccentric.cosine;
    direction true_anomaly = {sqrt(1 - e * e) * eccentric.sine / shrink, (eccentric.cosine - e) / shrink};
    direction latitude = sum_of(true_anomaly, direction_of(k->perigee_rad)), twice = sum_of(latitude, latitude);

    double radius_m = a * shrink + k->crs_m * twice.sine + k->crc_m * twice.cosine;
    latitude = nudged(latitude, k->cus_rad * twice.sine + k->cuc_rad * twice.cosine);
    direction inclination = direction_of(k->inclination_rad + k->inclination_rate_rad_s * age_s +
                                         k->cis_rad * twice.sine + k->cic_rad * twice.cosine);
    position_m[0] = radius_m * latitude.cosine;
    position_m[1] = radius_m * latitude.sine * inclination.cosine;
    position_m[2] = radius_m * latitude.sine * inclination.sine;

    double node_rad = k->node_rad + k->node_rate_rad_s * age_s - earth_rate * week_s;
    if (geostationary) {
        turn_axes(-node_rad, position_m);
        untilt(position_m);
        node_rad = 0;
    }
    turn_axes(earth_rate * age_s - node_rad, position_m);
}
