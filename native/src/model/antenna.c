#include "pitwall/antenna.h"

#include <math.h>

#include "math/constants.h"

double pw_antenna_range_m(const pw_phase_centre *centre, const double toward[3]) {
    double azimuth = fmod(atan2(toward[0], toward[1]) / DEGREE + 360, 360) / PW_GRID_DEGREES;
    double zenith = acos(fmin(fmax(toward[2], 0), 1)) / DEGREE / PW_GRID_DEGREES;
    int a = (int)fmin(azimuth, PW_AZIMUTHS - 2), z = (int)fmin(zenith, PW_ZENITHS - 2);
    double range_m = 0;
    for (int side = 0; side < 2; side++) {
        const float *row = centre->variations_m[a + side];
        range_m += (side ? azimuth - a : a + 1 - azimuth) * (row[z] + (zenith - z) * (row[z + 1] - row[z]));
    }
    for (int i = 0; i < 3; i++) range_m -= centre->offset_m[i] * toward[i];
    return range_m;
}

void pw_apply_antennas(const pw_antenna antennas[2], pw_differences *epoch) {
    for (pw_difference *row = epoch->rows; row < epoch->rows + epoch->count; row++) {
        const double *toward = epoch->geometries[row->geometry].toward;
        int carrier = pw_carrier(row->satellite, row->band);
        row->phase_m -= pw_antenna_range_m(&antennas[PW_ROVER].carriers[carrier], toward) -
                        pw_antenna_range_m(&antennas[PW_REFERENCE].carriers[carrier], toward);
    }
}
