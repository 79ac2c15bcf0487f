/* The little linear algebra and statistics that the filters need. Matrices are row-major. */
#ifndef PITWALL_ALGEBRA_H
#define PITWALL_ALGEBRA_H

#include <math.h>
#include <stdbool.h>

/* Compile a hot function for wider vectors too, chosen when the library loads. The results are the same bit for bit. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__SANITIZE_ADDRESS__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

static inline double square(double x) {
    return x * x;
}

static inline double dot3(const double a[3], const double b[3]) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static inline double distance3(const double a[3], const double b[3]) {
    return sqrt(square(a[0] - b[0]) + square(a[1] - b[1]) + square(a[2] - b[2]));
}

static inline double dot(int n, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* A length rounded up to whole vectors, which spares each loop its ragged end. */
static inline int pw_padded(int n) {
    return (n + 3) & ~3;
}

/* y += scale x */
static inline void add_scaled(int n, double scale, const double *restrict x, double *restrict y) {
    for (int i = 0; i < n; i++) y[i] += scale * x[i];
}

/* y += the sum of scales[r] times rows[r], each of length n. */
void pw_add_rows(int n, int count, const double *scales, const double *const *rows, double *y);

/* Invert a symmetric n x n matrix in place. False, and the matrix spoilt, unless it is positive definite. */
bool pw_invert(int n, int stride, double *matrix);

/* The same, and add the logarithm of its determinant to `log_determinant`. */
bool pw_invert_with_determinant(int n, int stride, double *matrix, double *log_determinant);

/* Reorders the values. There must be at least one. */
double pw_median(int count, double *values);

#endif
