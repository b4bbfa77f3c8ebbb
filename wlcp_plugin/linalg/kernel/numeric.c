/* The numeric factorisation. Each panel takes the updates of the earlier ones that have rows in its
 * columns, and is then factored as a dense matrix. */
#include <math.h>
#include <string.h>

#include "supernodal.h"

/* An update of fewer columns, or of fewer multiplications, does not repay a call of BLAS. */
#define LEAST_BLAS_WIDTH 4
#define LEAST_BLAS_WORK 600
/* The rounding error of a pivot, as a share of its terms: after a few of them, and after many. */
#define LEAST_NOISE 1e-15
#define MOST_NOISE 1e-13

typedef struct {
    Gemm *gemm;
    int *position;   /* Of each row in the present panel. */
    int *relative;   /* The same, for the rows of one update. */
    double *scaled;  /* Some rows of a factor, times the pivots. */
    double *product; /* One update, before it is scattered. */
    /* Each factored supernode waits in the list of the next one that it updates. */
    int *first_waiting, *next_waiting;
    int *rows_done;
    /* The largest magnitude that each diagonal entry of the panel has had, with its first sign. */
    double extent[MOST_WIDTH];
} Workspace;

/* The matrix left · diag(pivots) · right', of which only the lower trapezoid counts. `left` is
 * `height` by `depth`, `right` is `width` by `depth`, and the columns of both are `stride` apart.
 */
typedef struct {
    double *left, *right, *pivots;
    int height, width, depth, stride;
} Update;

/* result = sign · update + kept · result, in BLAS. */
static void multiply(Update u, double sign, double kept, double *result, int stride, Workspace *w) {
    for (int k = 0; k < u.depth; k++)
        for (int j = 0; j < u.width; j++)
            w->scaled[k * u.width + j] = u.right[(int64_t)k * u.stride + j] * u.pivots[k];
    w->gemm("N", "T", &u.height, &u.width, &u.depth, &sign, u.left, &u.stride, w->scaled, &u.width,
            &kept, result, &stride);
}

/* Subtract the update from a panel, in which its row or column i has the place `relative[i]`. */
static void subtract(Update u, double *panel, int height, Workspace *w) {
    const int *relative = w->relative;
    if (u.depth >= LEAST_BLAS_WIDTH && (int64_t)u.height * u.width * u.depth >= LEAST_BLAS_WORK) {
        if (relative[u.height - 1] - relative[0] == u.height - 1) {
            multiply(u, -1.0, 1.0, panel + (int64_t)relative[0] * height + relative[0], height, w);
            return;
        }
        multiply(u, 1.0, 0.0, w->product, u.height, w);
        for (int j = 0; j < u.width; j++) {
            double *column = panel + (int64_t)relative[j] * height;
            const double *product = w->product + (int64_t)j * u.height;
            for (int i = j; i < u.height; i++) column[relative[i]] -= product[i];
        }
        return;
    }
    /* Two columns at a time halve the scattered writes. */
    for (int k = 0; k < u.depth; k += 2) {
        const double *a = u.left + (int64_t)k * u.stride, *right = u.right + (int64_t)k * u.stride;
        for (int j = 0; j < u.width; j++) {
            double *column = panel + (int64_t)relative[j] * height, s = right[j] * u.pivots[k];
            if (k + 1 < u.depth) {
                const double *b = a + u.stride, t = right[u.stride + j] * u.pivots[k + 1];
                for (int i = j; i < u.height; i++) column[relative[i]] -= a[i] * s + b[i] * t;
            } else {
                for (int i = j; i < u.height; i++) column[relative[i]] -= a[i] * s;
            }
        }
    }
}

/* For U, the two factors change places. */
static Update transposed(Update u) {
    double *left = u.left;
    u.left = u.right, u.right = left;
    return u;
}

/* Put a factored supernode in the list of the one that owns its next row, if it has one. */
static void enlist(const Factors *f, Panel panel, int s, int rows_done, Workspace *w) {
    if (rows_done == panel.height) return;
    int target = f->supernode[panel.rows[rows_done]];
    w->rows_done[s] = rows_done;
    w->next_waiting[s] = w->first_waiting[target], w->first_waiting[target] = s;
}

static void take_update(const Factors *f, Panel target, int s, Workspace *w) {
    Panel source = panel_of(f, s);
    int start = w->rows_done[s], end = start;
    while (end < source.height && source.rows[end] < target.first + target.width) end++;
    for (int i = start; i < source.height; i++)
        w->relative[i - start] = w->position[source.rows[i]];
    Update u = {source.lower + start, source.upper + start, source.pivots,
                source.height - start, end - start, source.width, source.height};
    subtract(u, target.lower, target.height, w);
    if (!f->is_symmetric) subtract(transposed(u), target.upper, target.height, w);
    for (int i = 0; i < end - start; i++) {
        int j = w->relative[i];
        double size = fabs(target.lower[(int64_t)j * target.height + j]);
        if (size > fabs(w->extent[j])) w->extent[j] = copysign(size, w->extent[j]);
    }
    enlist(f, source, s, end, w);
}

/* Column j of one factor, less the updates of the columns from `start` up to it. */
static void update_column(Panel p, double *own, const double *other, int start, int j) {
    double *column = own + (int64_t)j * p.height;
    for (int k = start; k < j; k++) {
        const double *earlier = own + (int64_t)k * p.height;
        double multiple = other[(int64_t)k * p.height + j] * p.pivots[k];
        for (int i = j; i < p.height; i++) column[i] -= earlier[i] * multiple;
    }
}

/* Pivot j, unless it has cancelled to noise. It then gets the sign of A's diagonal entry, which all
 * pivots of a quasi-definite matrix keep, and the size of that noise. This changes A by no more
 * than rounding has already, and the caller's iterative refinement makes up for both. */
static double above_noise(Panel p, int j, const Workspace *w) {
    double pivot = p.lower[(int64_t)j * p.height + j], extent = w->extent[j], size = fabs(extent);
    for (int k = 0; k < j; k++) {
        int64_t at = (int64_t)k * p.height + j;
        size += fabs(p.lower[at] * p.pivots[k] * p.upper[at]);
    }
    double along = signbit(extent) ? -pivot : pivot;
    bool is_noise = -MOST_NOISE * size <= along && along < LEAST_NOISE * size;
    return is_noise ? copysign(fmax(-along, LEAST_NOISE * size), extent) : pivot;
}

/* Factor the columns from `start` up to `end`, by halves. False if a pivot is unusable. */
static bool factor_columns(Panel p, int start, int end, Workspace *w) {
    bool is_symmetric = p.lower == p.upper;
    int width = end - start;
    if (width >= 2 * LEAST_BLAS_WIDTH &&
        (int64_t)(p.height - start) * width * width >= 4 * LEAST_BLAS_WORK) {
        int middle = start + width / 2;
        if (!factor_columns(p, start, middle, w)) return false;
        int64_t from = (int64_t)start * p.height + middle, to = (int64_t)middle * p.height + middle;
        Update u = {p.lower + from, p.upper + from, p.pivots + start,
                    p.height - middle, end - middle, middle - start, p.height};
        multiply(u, -1.0, 1.0, p.lower + to, p.height, w);
        if (!is_symmetric) multiply(transposed(u), -1.0, 1.0, p.upper + to, p.height, w);
        return factor_columns(p, middle, end, w);
    }
    for (int j = start; j < end; j++) {
        double *lower = p.lower + (int64_t)j * p.height, *upper = p.upper + (int64_t)j * p.height;
        update_column(p, p.lower, p.upper, start, j);
        if (!is_symmetric) update_column(p, p.upper, p.lower, start, j);
        lower[j] = above_noise(p, j, w);
        double inverse = 1.0 / (p.pivots[j] = lower[j]);
        if (!isfinite(inverse) || !isfinite(lower[j])) return false;
        for (int i = j + 1; i < p.height; i++) lower[i] *= inverse;
        for (int i = j + 1; !is_symmetric && i < p.height; i++) upper[i] *= inverse;
    }
    return true;
}

/* A panel gets A's entries just before it is factored, so it stays in the cache. */
static void assemble(Factors *f, Panel panel, int s, const double *values, Workspace *w) {
    size_t bytes = (size_t)panel.width * panel.height * sizeof(double);
    memset(panel.lower, 0, bytes);
    if (!f->is_symmetric) memset(panel.upper, 0, bytes);
    for (int64_t p = f->first_entry[s]; p < f->first_entry[s + 1]; p++)
        f->lower[f->placements[p].place] += values[f->placements[p].entry];
    for (int j = 0; j < panel.width; j++) w->extent[j] = panel.lower[(int64_t)j * panel.height + j];
}

static Outcome factor_panels(Factors *f, const double *values, Workspace *w) {
    for (int s = 0; s < f->n_supernodes; s++) w->first_waiting[s] = -1;
    for (int s = 0; s < f->n_supernodes; s++) {
        Panel panel = panel_of(f, s);
        assemble(f, panel, s, values, w);
        for (int i = 0; w->first_waiting[s] >= 0 && i < panel.height; i++)
            w->position[panel.rows[i]] = i;
        for (int source = w->first_waiting[s], next; source >= 0; source = next) {
            next = w->next_waiting[source];
            take_update(f, panel, source, w);
        }
        if (!factor_columns(panel, 0, panel.width, w)) return BAD_PIVOT;
        enlist(f, panel, s, panel.width, w);
    }
    return DONE;
}

/* Each call has its own working space, so that no index can be spoilt by another thread. */
Outcome factor(Factors *f, const double *values, Gemm *gemm) {
    int64_t count = f->n_supernodes, longest = f->most_height;
    int64_t widest = longest < MOST_WIDTH ? longest : MOST_WIDTH;
    int *integers = allocate(f->n + longest + 3 * count, sizeof(int));
    double *reals = allocate(widest * (widest + longest), sizeof(double));
    Outcome outcome = NO_MEMORY;
    if (integers && reals) {
        int *lists = integers + f->n + longest;
        Workspace w = {gemm, integers, integers + f->n, reals, reals + widest * widest,
                       lists, lists + count, lists + 2 * count, {0}};
        outcome = factor_panels(f, values, &w);
    }
    free(integers), free(reals);
    return outcome;
}
