/* Forward and back substitution. Memory limits their speed, so each entry is read once. */
#include "supernodal.h"

/* A small panel works on y itself. A larger one repays gathering its rows into a dense block. */
static bool is_small(Panel p) { return p.width <= 2 || p.height <= 16; }

/* Solve with one panel of L. `block` has room for its rows. */
static void forward(Panel p, double *y, double *block) {
    if (is_small(p)) {
        for (int j = 0; j < p.width; j++) {
            const double *column = p.lower + (int64_t)j * p.height, solved = y[p.first + j];
            for (int i = j + 1; i < p.height; i++) y[p.rows[i]] -= column[i] * solved;
        }
        return;
    }
    for (int i = 0; i < p.height; i++) block[i] = y[p.rows[i]];
    int j = 0;
    for (; j + 1 < p.width; j += 2) {
        const double *a = p.lower + (int64_t)j * p.height, *b = a + p.height;
        double s = block[j], t = block[j + 1] -= a[j + 1] * s;
        for (int i = j + 2; i < p.height; i++) block[i] -= a[i] * s + b[i] * t;
    }
    if (j < p.width) {
        const double *a = p.lower + (int64_t)j * p.height, s = block[j];
        for (int i = j + 1; i < p.height; i++) block[i] -= a[i] * s;
    }
    for (int i = 0; i < p.height; i++) y[p.rows[i]] = block[i];
}

/* Four partial sums need not wait for each other. */
static double dot(const double *a, const double *b, int count) {
    double sums[4] = {0, 0, 0, 0};
    int i = 0;
    for (; i + 4 <= count; i += 4)
        for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
    for (; i < count; i++) sums[0] += a[i] * b[i];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* Solve with one panel of D U'. */
static void backward(Panel p, double *y, double *block) {
    if (is_small(p)) {
        for (int j = p.width - 1; j >= 0; j--) {
            const double *column = p.upper + (int64_t)j * p.height;
            double solved = y[p.first + j] / p.pivots[j];
            /* The row that was solved last comes last, so that the others need not wait for it. */
            for (int i = p.height - 1; i > j; i--) solved -= column[i] * y[p.rows[i]];
            y[p.first + j] = solved;
        }
        return;
    }
    for (int i = 0; i < p.height; i++) block[i] = y[p.rows[i]];
    for (int j = p.width - 1; j >= 0; j--) {
        const double *below = p.upper + (int64_t)j * p.height + j + 1;
        block[j] = block[j] / p.pivots[j] - dot(below, block + j + 1, p.height - j - 1);
        y[p.first + j] = block[j];
    }
}

Outcome solve(const Factors *f, const double *rhs, double *x) {
    double *y = allocate((int64_t)f->n + f->most_height, sizeof(double));
    if (!y) return NO_MEMORY;
    for (int k = 0; k < f->n; k++) y[k] = rhs[f->order[k]];
    for (int s = 0; s < f->n_supernodes; s++) forward(panel_of(f, s), y, y + f->n);
    for (int s = f->n_supernodes - 1; s >= 0; s--) backward(panel_of(f, s), y, y + f->n);
    for (int k = 0; k < f->n; k++) x[f->order[k]] = y[k];
    free(y);
    return DONE;
}
