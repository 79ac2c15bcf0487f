#include <stdint.h>

#include "check.h"
#include "math/algebra.h"
#include "pitwall/lambda.h"

enum { N = PW_MAX_INTEGERS, SIZE = 4, REACH = 6 };

static double uniform(uint32_t *seed) {
    *seed = *seed * 1664525u + 1013904223u;
    return *seed / 2147483648.0 - 1;
}

/* The example of de Jonge and Tiberius (1996), where rounding gives 5, 3, 3. */
static void solves_the_delft_example(void) {
    double floats[] = {5.45, 3.10, 2.97};
    double covariance[N][N] = {{6.290, 5.978, 0.544}, {5.978, 6.292, 2.340}, {0.544, 2.340, 6.288}};
    pw_integers found;
    CHECK(pw_lambda(3, floats, (double *)covariance, 0, &found));
    CHECK(found.candidates[0][0] == 5 && found.candidates[0][1] == 3 && found.candidates[0][2] == 4);
    CHECK_NEAR(found.distances[0], 0.218, 0.001);
    CHECK(!pw_lambda(3, floats, (double *)covariance, 0.5, &found));
}

static void search_everywhere(const double *floats, double weight[N][N], double best[2]) {
    int side = 2 * REACH + 1;
    best[0] = best[1] = INFINITY;
    for (int code = 0; code < side * side * side * side; code++) {
        double miss[SIZE], distance = 0;
        for (int i = 0, rest = code; i < SIZE; i++, rest /= side)
            miss[i] = floats[i] - round(floats[i]) - (rest % side - REACH);
        for (int i = 0; i < SIZE; i++)
            for (int j = 0; j < SIZE; j++) distance += miss[i] * weight[i][j] * miss[j];
        best[1] = fmin(best[1], fmax(best[0], distance));
        best[0] = fmin(best[0], distance);
    }
}

static void agrees_with_brute_force(void) {
    uint32_t seed = 1;
    for (int trial = 0; trial < 40; trial++) {
        double root[SIZE][SIZE], covariance[N][N] = {{0}}, floats[SIZE], best[2];
        for (int i = 0; i < SIZE; i++) {
            floats[i] = 100 * uniform(&seed);
            for (int j = 0; j < SIZE; j++) root[i][j] = uniform(&seed) * (j < 2 ? 0.7 : 0.2);
        }
        for (int i = 0; i < SIZE; i++)
            for (int j = 0; j < SIZE; j++)
                for (int k = 0; k < SIZE; k++) covariance[i][j] += root[i][k] * root[j][k] + (i == j) * 0.005;
        pw_integers found;
        CHECK(pw_lambda(SIZE, floats, (double *)covariance, 0, &found));
        CHECK(pw_invert(SIZE, N, (double *)covariance));
        search_everywhere(floats, covariance, best);
        CHECK_NEAR(found.distances[0], best[0], 1e-8);
        CHECK_NEAR(found.distances[1], best[1], 1e-8);
    }
}

int main(void) {
    solves_the_delft_example();
    agrees_with_brute_force();
    return 0;
}
