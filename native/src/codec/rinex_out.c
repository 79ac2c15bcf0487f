#include "pitwall/rinex_out.h"

#include <math.h>
#include <stdbool.h>
#include <string.h>

enum { POINT = 10, LOSS_OF_LOCK = 14, STRENGTH = 15 };

static bool set_number(double value, uint8_t *cell) {
    double thousandths = rint(value * 1000);
    if (!(thousandths > -1e12 && thousandths < 1e13)) return false;
    uint64_t rest = (uint64_t)fabs(thousandths);
    int at = LOSS_OF_LOCK;
    while (rest || at >= POINT) {
        if (--at == POINT) cell[at--] = '.';
        cell[at] = (uint8_t)('0' + rest % 10);
        rest /= 10;
    }
    if (thousandths < 0) cell[at - 1] = '-';
    return true;
}

/* The signal strength is in steps of 6 dB-Hz, from 1 to 9. */
static void mark_phase(const pw_observation *row, uint8_t *cell) {
    int indicator = !!(row->flags & PW_LOST_LOCK) + 2 * !!(row->flags & PW_HALF_CYCLE);
    float step = row->cn0_dbhz / 6;
    if (indicator) cell[LOSS_OF_LOCK] = (uint8_t)('0' + indicator);
    if (!isnan(step)) cell[STRENGTH] = (uint8_t)('0' + (step < 1 ? 1 : step > 9 ? 9 : (int)step));
}

void pw_rinex_set_cells(size_t count, const pw_observation *rows, const int32_t *cells, uint8_t *grid) {
    for (const pw_observation *row = rows; row < rows + count; row++) {
        double values[] = {row->code_m, row->phase_cycles, row->doppler_hz, row->cn0_dbhz};
        for (int kind = 0; kind < 4; kind++) {
            uint8_t *cell = grid + (size_t)*cells++ * PW_RINEX_CELL_BYTES;
            if (set_number(values[kind], cell) && kind == 1) mark_phase(row, cell);
        }
    }
}

void pw_rinex_join_lines(size_t count, size_t width, const uint8_t *lines, uint8_t *text, int32_t *offsets) {
    offsets[0] = 0;
    for (size_t line = 0; line < count; line++, lines += width) {
        size_t length = width;
        while (length && lines[length - 1] == ' ') length--;
        uint8_t *start = memcpy(text + offsets[line], lines, length);
        start[length] = '\n';
        offsets[line + 1] = offsets[line] + (int32_t)length + 1;
    }
}
