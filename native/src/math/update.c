#include "math/update.h"

#include <string.h>

#include "math/algebra.h"

static double *row_of(weight_matrix w, int i) {
    return w.cells + i * w.stride;
}

void pw_weighted(weight_matrix w, const double *vector, double *product) {
    const double *rows[MOST_ROWS] = {0};
    for (int i = 0; i < w.count; i++) rows[i] = row_of(w, i), product[i] = 0;
    pw_add_rows(w.count, w.count, vector, rows, product);
}

WIDE double pw_eliminate(weight_matrix w, const double *pattern) {
    double product[MOST_ROWS];
    pw_weighted(w, pattern, product);
    double weight = dot(w.count, pattern, product);
    for (int i = 0; weight > 0 && i < w.count; i++) add_scaled(w.count, -product[i] / weight, product, row_of(w, i));
    return weight;
}

double pw_leave_out(weight_matrix w, int row) {
    double alone[MOST_ROWS] = {0};
    alone[row] = 1;
    double weight = pw_eliminate(w, alone);
    for (int i = 0; i < w.count; i++) row_of(w, i)[row] = row_of(w, row)[i] = 0;
    return weight;
}

int pw_worst_row(weight_matrix w, const double *scores, double least_weight, double critical_w) {
    int worst = -1;
    double largest = square(critical_w);
    for (int i = 0; i < w.count; i++) {
        double weight = row_of(w, i)[i];
        if (weight > least_weight && square(scores[i]) > largest * weight)
            worst = i, largest = square(scores[i]) / weight;
    }
    return worst;
}

void pw_correct(pw_kalman *k, weight_matrix w, const double *scores, double spreads[][PW_MAX_STATES],
                double gains[][PW_MAX_STATES]) {
    const double *spread_rows[MOST_ROWS] = {0}, *gain_rows[MOST_ROWS];
    double column[MOST_ROWS];
    int n = pw_padded(k->size);
    for (int i = 0; i < w.count; i++) spread_rows[i] = spreads[i], gain_rows[i] = gains[i];
    pw_add_rows(n, w.count, scores, spread_rows, k->estimate);
    for (int i = 0; i < w.count; i++) {
        memset(gains[i], 0, (size_t)n * sizeof gains[i][0]);
        pw_add_rows(n, w.count, row_of(w, i), spread_rows, gains[i]);
    }
    for (int state = 0; state < k->size; state++) { /* as a triangle and its mirror */
        if (!k->used[state]) continue;
        for (int i = 0; i < w.count; i++) column[i] = -spreads[i][state];
        pw_add_rows(pw_padded(state + 1), w.count, column, gain_rows, k->covariance[state]);
        for (int other = 0; other < state; other++) k->covariance[other][state] = k->covariance[state][other];
    }
}
