/* The Sun and the Moon, and the tide that they raise in the solid Earth. UTC stands in for UT1. */
#ifndef PITWALL_TIDE_H
#define PITWALL_TIDE_H

#include <stdint.h>

typedef struct {
    double sun_m[3], moon_m[3]; /* ECEF */
    double sidereal_rad;        /* Greenwich mean sidereal time */
    double doodson_rad[5];      /* the mean longitudes s, h, p, N' and ps */
} pw_sun_moon;

/* `utc_ns` counts from 1980-01-06. Directions are good to 0.02 degrees, which is 0.2 mm of tide. */
pw_sun_moon pw_sun_moon_at(int64_t utc_ns);

/* A site's displacement in ECEF, with the permanent part, as the ITRF wants (IERS Conventions 2010, section 7.1.1). */
void pw_solid_tide(const pw_sun_moon *sun_moon, const double site_m[3], double shift_m[3]);

#endif
