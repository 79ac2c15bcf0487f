/* GPS's broadcast ionosphere model, the network filter's prior: IS-GPS-200, figure 20-4. */
#include <math.h>

#include "math/constants.h"
#include "pitwall/network.h"

static double cubic(const double c[4], double x) {
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]));
}

/* IS-GPS-200, figure 20-4; angles are in semicircles. Its series for the cosine ends in a step at dawn and dusk, which
 * would reach two stations at different moments. The cosine itself has none. */
double pw_klobuchar_m(const pw_klobuchar *model, const pw_site *site, const double toward[3], int64_t time_ns) {
    double elevation = asin(fmin(fmax(toward[2], 0), 1)) / PI, azimuth_rad = atan2(toward[0], toward[1]);
    double angle = 0.0137 / (elevation + 0.11) - 0.022;
    double latitude = fmin(fmax(site->latitude_rad / PI + angle * cos(azimuth_rad), -0.416), 0.416);
    double longitude = site->longitude_rad / PI + angle * sin(azimuth_rad) / cos(latitude * PI);
    double magnetic = latitude + 0.064 * cos((longitude - 1.617) * PI);
    double local_s = fmod(43200 * longitude + (double)(time_ns % DAY_NS) * 1e-9 + 2 * 86400, 86400);
    double phase_rad = 2 * PI * (local_s - 50400) / fmax(cubic(model->beta, magnetic), 72000);
    double day_s = fabs(phase_rad) < PI / 2 ? fmax(cubic(model->alpha, magnetic), 0) * cos(phase_rad) : 0;
    return LIGHT_M_S * (1 + 16 * pow(0.53 - elevation, 3)) * (5e-9 + day_s);
}
