#include "pitwall/site.h"

#include <math.h>

#include "math/constants.h"

#define ECCENTRICITY2 (EARTH_FLATTENING * (2 - EARTH_FLATTENING))

static double prime_vertical_m(double sin_latitude) {
    return EARTH_RADIUS_M / sqrt(1 - ECCENTRICITY2 * sin_latitude * sin_latitude);
}

pw_site pw_site_at(const double ecef_m[3]) {
    double x = ecef_m[0], y = ecef_m[1], z = ecef_m[2], from_axis = sqrt(x * x + y * y);
    /* Iterate on the rise of the normal from the polar axis; each pass gains a factor of 150. */
    double rise = z / (1 - ECCENTRICITY2), normal = EARTH_RADIUS_M, length = 1;
    for (int pass = 0; pass < 6; pass++) {
        length = fmax(sqrt(from_axis * from_axis + rise * rise), 1e-9);
        normal = prime_vertical_m(rise / length);
        if (pass < 5) rise = z + ECCENTRICITY2 * normal * rise / length;
    }
    double sin_lat = rise / length, cos_lat = from_axis / length;
    double sin_lon = from_axis > 0 ? y / from_axis : 0, cos_lon = from_axis > 0 ? x / from_axis : 1;
    return (pw_site){
        .ecef_m = {x, y, z},
        .latitude_rad = atan2(rise, from_axis),
        .longitude_rad = atan2(y, x),
        .height_m = length - normal,
        .axes = {{-sin_lon, cos_lon, 0},
                 {-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat},
                 {cos_lat * cos_lon, cos_lat * sin_lon, sin_lat}},
    };
}

pw_site pw_site_displaced(const pw_site *origin, const double enu_m[3]) {
    double ecef_m[3];
    for (int i = 0; i < 3; i++)
        ecef_m[i] = origin->ecef_m[i] +
                    (origin->axes[0][i] * enu_m[0] + origin->axes[1][i] * enu_m[1] + origin->axes[2][i] * enu_m[2]);
    return pw_site_at(ecef_m);
}

void pw_ecef_from_geodetic(double latitude_rad, double longitude_rad, double height_m, double ecef_m[3]) {
    double normal = prime_vertical_m(sin(latitude_rad));
    ecef_m[0] = (normal + height_m) * cos(latitude_rad) * cos(longitude_rad);
    ecef_m[1] = (normal + height_m) * cos(latitude_rad) * sin(longitude_rad);
    ecef_m[2] = (normal * (1 - ECCENTRICITY2) + height_m) * sin(latitude_rad);
}
