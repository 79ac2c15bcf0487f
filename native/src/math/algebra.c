#include "math/algebra.h"

#include <stddef.h>

/* Four rows at a time, which spares three quarters of the traffic to y. The inner loop vectorises. */
WIDE void pw_add_rows(int n, int count, const double *scales, const double *const *rows, double *restrict y) {
    int r = 0;
    for (; r + 4 <= count; r += 4) {
        const double *a = rows[r], *b = rows[r + 1], *c = rows[r + 2], *d = rows[r + 3];
        double sa = scales[r], sb = scales[r + 1], sc = scales[r + 2], sd = scales[r + 3];
        for (int i = 0; i < n; i++) y[i] += (sa * a[i] + sb * b[i]) + (sc * c[i] + sd * d[i]);
    }
    for (; r < count; r++) add_scaled(n, scales[r], rows[r], y);
}

/* Gauss-Jordan elimination. A positive definite matrix needs no pivoting. */
WIDE bool pw_invert_with_determinant(int n, int stride, double *matrix, double *log_determinant) {
    for (int k = 0; k < n; k++) {
        double *pivot_row = matrix + k * stride;
        if (!(pivot_row[k] > 0)) return false;
        if (log_determinant) *log_determinant += log(pivot_row[k]);
        double inverse = 1 / pivot_row[k];
        pivot_row[k] = 1;
        for (int j = 0; j < n; j++) pivot_row[j] *= inverse;
        for (int i = 0; i < n; i++) {
            if (i == k) continue;
            double *row = matrix + i * stride, factor = row[k];
            row[k] = 0;
            add_scaled(n, -factor, pivot_row, row);
        }
    }
    return true;
}

bool pw_invert(int n, int stride, double *matrix) {
    return pw_invert_with_determinant(n, stride, matrix, NULL);
}

double pw_median(int count, double *values) {
    for (int i = 1; i < count; i++) {
        double value = values[i];
        int j = i;
        for (; j > 0 && values[j - 1] > value; j--) values[j] = values[j - 1];
        values[j] = value;
    }
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}
