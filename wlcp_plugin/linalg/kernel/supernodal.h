/* A left-looking supernodal factorisation with static pivots.
 *
 *     P A P' = L D U'
 *
 * P is a given order of elimination. L and U are unit lower triangular, and both have the pattern
 * of the Cholesky factor of A + A'. If A is symmetric, U is L and is not stored.
 *
 * A supernode is a run of columns that are stored as one dense, column-major panel. Its rows are
 * its own columns, followed by the rows below them in which any of those has an entry. The panel's
 * triangle above the diagonal is never read.
 *
 * Nothing here calls Python, so all of it runs without the GIL.
 */
#ifndef SUPERNODAL_H
#define SUPERNODAL_H

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

/* Bounds the working space, and the work that is wasted above a panel's diagonal. */
#define MOST_WIDTH 128

typedef void Gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                  double *, double *, int *);

typedef enum { DONE, BAD_INPUT, NO_MEMORY, BAD_PIVOT } Outcome;

/* An entry of A, and its place from the start of `lower`. */
typedef struct {
    int64_t entry, place;
} Placement;

typedef struct {
    int n, n_supernodes;
    int most_height;
    bool is_symmetric;
    int64_t n_entries;    /* Of A. */
    int64_t size;         /* Of all the panels of L. */
    int *order;           /* The row and column of A that is eliminated in each step. */
    int *supernode;       /* Of each column. */
    int *first_column;    /* Of each supernode, and then n. */
    int64_t *first_row;   /* Where each supernode starts in `rows`, and then their length. */
    int *rows;            /* In increasing order for each supernode. */
    int64_t *first_value; /* Where each panel starts in `lower` and in `upper`. */
    int64_t *first_entry; /* Where each supernode starts in `placements`, and then their length. */
    Placement *placements;
    double *lower;
    double *upper; /* It follows `lower` in one allocation, or is the same as `lower`. */
    double *pivots;
} Factors;

/* One supernode's part of the factors. */
typedef struct {
    int first, width, height;
    const int *rows;
    double *lower, *upper, *pivots;
} Panel;

static inline Panel panel_of(const Factors *f, int s) {
    Panel panel;
    panel.first = f->first_column[s];
    panel.width = f->first_column[s + 1] - panel.first;
    panel.height = (int)(f->first_row[s + 1] - f->first_row[s]);
    panel.rows = f->rows + f->first_row[s];
    panel.lower = f->lower + f->first_value[s];
    panel.upper = f->upper + f->first_value[s];
    panel.pivots = f->pivots + panel.first;
    return panel;
}

/* Room for so many items, or NULL. A request for none succeeds too. */
static inline void *allocate(int64_t count, size_t item_size) {
    bool fits = count >= 0 && (uint64_t)count < PTRDIFF_MAX / item_size;
    return fits ? malloc(count ? (size_t)count * item_size : 1) : NULL;
}

bool is_pattern(int n, const int64_t *pointers, const int *columns, int64_t n_entries);

/* Fill `order` for a CSR pattern, and bound the entries of L from above. */
Outcome find_order(int n, const int64_t *pointers, const int *columns, int64_t n_entries,
                   int *order, double *factor_entries);

/* Plan the factors of an n by n CSR pattern. `f` must be zeroed, and be released in any case. */
Outcome analyze(Factors *f, int n, const int64_t *pointers, const int *columns, int64_t n_entries,
                const int *order, bool is_symmetric);
void release(Factors *f);

/* `values` are the entries of A, in the order of its pattern. */
Outcome factor(Factors *f, const double *values, Gemm *gemm);
Outcome solve(const Factors *f, const double *rhs, double *x);

#endif
