/* The symbolic analysis: the elimination tree, the supernodes and their rows. */
#define _DEFAULT_SOURCE
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "supernodal.h"

/* A column joins a supernode while the explicit zeros stay below this share of the panel. They
 * cost time in every solve, but narrow panels cost more for each entry. */
#define MOST_ZEROS 0.15

/* An entry of A in the order of elimination, seen from the later of its row and column. */
typedef struct {
    int64_t entry;
    int earlier;
    bool is_upper;
} Link;

/* The links of step k are those from `first[k]` up to `first[k + 1]`. */
typedef struct {
    int64_t *first;
    Link *links;
} Graph;

bool is_pattern(int n, const int64_t *pointers, const int *columns, int64_t n_entries) {
    if (pointers[0] != 0 || pointers[n] != n_entries) return false;
    for (int i = 0; i < n; i++)
        if (pointers[i] > pointers[i + 1]) return false;
    for (int64_t p = 0; p < n_entries; p++)
        if (columns[p] < 0 || columns[p] >= n) return false;
    return true;
}

/* Fills `step` with the inverse of `order`, or returns false if that is no permutation. */
static bool invert(int n, const int *order, int *step) {
    for (int i = 0; i < n; i++) step[i] = -1;
    for (int k = 0; k < n; k++) {
        if (order[k] < 0 || order[k] >= n || step[order[k]] >= 0) return false;
        step[order[k]] = k;
    }
    return true;
}

/* A counting sort of the entries. A symmetric matrix needs only one triangle. */
static void fill_graph(Graph *graph, const Factors *f, const int64_t *pointers, const int *columns,
                       const int *step) {
    memset(graph->first, 0, ((size_t)f->n + 2) * sizeof(int64_t));
    for (int is_placing = 0; is_placing < 2; is_placing++) {
        for (int row = 0; row < f->n; row++) {
            for (int64_t p = pointers[row]; p < pointers[row + 1]; p++) {
                int i = step[row], j = step[columns[p]];
                if (i < j && f->is_symmetric) continue;
                int later = i < j ? j : i;
                if (is_placing)
                    graph->links[graph->first[later + 1]++] = (Link){p, i < j ? i : j, i < j};
                else
                    graph->first[later + 2]++;
            }
        }
        for (int k = 0; !is_placing && k < f->n; k++) graph->first[k + 2] += graph->first[k + 1];
    }
}

/* Row k of L has an entry on each path in the elimination tree from one of its links up to k. */
static void count_columns(const Graph *graph, int n, int *parent, int *length, int *visited) {
    for (int k = 0; k < n; k++) {
        parent[k] = -1, length[k] = 1, visited[k] = k;
        for (int64_t p = graph->first[k]; p < graph->first[k + 1]; p++) {
            for (int j = graph->links[p].earlier; visited[j] != k; j = parent[j]) {
                if (parent[j] < 0) parent[j] = k;
                visited[j] = k, length[j]++;
            }
        }
    }
}

/* Renumber the steps so that each subtree is contiguous, with the longest child just before its
 * parent. That changes no fill, and makes the supernodes as wide as they can be. */
static void postorder(int n, const int *parent, const int *length, int *renumbered, int *work) {
    int *size = work, *longest = size + n, *next_free = longest + n;
    for (int j = 0; j < n; j++) size[j] = 1, longest[j] = -1;
    for (int j = 0; j < n; j++) {
        int p = parent[j];
        if (p < 0) continue;
        size[p] += size[j];
        if (longest[p] < 0 || length[j] >= length[longest[p]]) longest[p] = j;
    }
    for (int j = n - 1, roots_end = 0; j >= 0; j--) {
        int p = parent[j];
        bool is_last_child = p >= 0 && longest[p] == j;
        int end =
            is_last_child ? renumbered[p] : (*(p < 0 ? &roots_end : next_free + p) += size[j]);
        renumbered[j] = end - 1, next_free[j] = end - size[j];
    }
}

/* Move each item to its new step. `spare` has room for them all. */
static void permute(int n, int *items, const int *renumbered, int *spare) {
    for (int j = 0; j < n; j++) spare[renumbered[j]] = items[j];
    for (int j = 0; j < n; j++) items[j] = spare[j];
}

/* A column may follow its child, whose rows are then among its own. */
static void find_supernodes(Factors *f, const int *parent, const int *length) {
    int count = 0;
    double zeros = 0;
    for (int j = 0; j < f->n; j++) {
        int width = j ? j - f->first_column[count - 1] : 0;
        bool joins = j && parent[j - 1] == j && width < MOST_WIDTH;
        if (joins) {
            zeros += (double)width * (length[j] + 1 - length[j - 1]);
            joins = zeros <= MOST_ZEROS * (width + 1) * (length[j] + 0.5 * width);
        }
        if (!joins) f->first_column[count++] = j, zeros = 0;
        f->supernode[j] = count - 1;
    }
    f->first_column[f->n_supernodes = count] = f->n;
}

static void measure_panels(Factors *f, const int *length) {
    f->first_row[0] = 0;
    for (int s = 0; s < f->n_supernodes; s++) {
        int width = f->first_column[s + 1] - f->first_column[s];
        int height = width - 1 + length[f->first_column[s + 1] - 1];
        f->first_row[s + 1] = f->first_row[s] + height;
        f->first_value[s] = f->size;
        f->size += (int64_t)width * height;
        if (height > f->most_height) f->most_height = height;
    }
}

/* The same paths as in `count_columns`, but through supernodes. Each gets its rows in order. */
static void place_entries(Factors *f, const Graph *graph, const int *parent, int *filled,
                          int *visited) {
    for (int s = 0; s < f->n_supernodes; s++) filled[s] = 0, visited[s] = -1;
    int64_t *first_entry = f->first_entry;
    memset(first_entry, 0, ((size_t)f->n_supernodes + 2) * sizeof(int64_t));
    for (int64_t p = 0; p < graph->first[f->n]; p++)
        first_entry[f->supernode[graph->links[p].earlier] + 2]++;
    for (int s = 0; s < f->n_supernodes; s++) first_entry[s + 2] += first_entry[s + 1];
    for (int k = 0; k < f->n; k++) {
        int own = f->supernode[k];
        visited[own] = k, f->rows[f->first_row[own] + filled[own]++] = k;
        for (int64_t p = graph->first[k]; p < graph->first[k + 1]; p++) {
            Link link = graph->links[p];
            int home = f->supernode[link.earlier];
            for (int s = home; visited[s] != k;
                 s = f->supernode[parent[f->first_column[s + 1] - 1]])
                visited[s] = k, f->rows[f->first_row[s] + filled[s]++] = k;
            int64_t height = f->first_row[home + 1] - f->first_row[home];
            int64_t place = (link.earlier - f->first_column[home]) * height + filled[home] - 1;
            place += f->first_value[home] + link.is_upper * f->size;
            f->placements[first_entry[home + 1]++] = (Placement){link.entry, place};
        }
    }
}

/* As NumPy does for its large arrays. It saves page faults and misses of the address cache. */
static void prefer_huge_pages(void *start, size_t bytes) {
#ifdef MADV_HUGEPAGE
    size_t page = 1 << 16, skipped = page - (uintptr_t)start % page;
    if (bytes >= 1 << 22)
        madvise((char *)start + skipped, (bytes - skipped) / page * page, MADV_HUGEPAGE);
#endif
}

/* `work` has room for 6n integers. */
static Outcome plan(Factors *f, Graph *graph, const int64_t *pointers, const int *columns,
                    int *work) {
    int n = f->n, *step = work, *parent = step + n, *length = parent + n, *visited = length + n;
    if (!invert(n, f->order, step)) return BAD_INPUT;
    fill_graph(graph, f, pointers, columns, step);
    count_columns(graph, n, parent, length, visited);
    int *renumbered = step;
    postorder(n, parent, length, renumbered, visited);
    for (int j = 0; j < n; j++) parent[j] = parent[j] < 0 ? -1 : renumbered[parent[j]];
    permute(n, parent, renumbered, visited);
    permute(n, length, renumbered, visited);
    permute(n, f->order, renumbered, visited);
    invert(n, f->order, step);
    fill_graph(graph, f, pointers, columns, step);
    find_supernodes(f, parent, length);

    f->first_row = allocate(f->n_supernodes + 1, sizeof(int64_t));
    f->first_value = allocate(f->n_supernodes, sizeof(int64_t));
    f->first_entry = allocate(f->n_supernodes + 2, sizeof(int64_t));
    f->placements = allocate(graph->first[n], sizeof(Placement));
    if (!f->first_row || !f->first_value || !f->first_entry || !f->placements) return NO_MEMORY;
    measure_panels(f, length);

    f->rows = allocate(f->first_row[f->n_supernodes], sizeof(int));
    f->lower = allocate(f->size, (f->is_symmetric ? 1 : 2) * sizeof(double));
    if (!f->rows || !f->lower) return NO_MEMORY;
    prefer_huge_pages(f->lower, (size_t)f->size * (f->is_symmetric ? 1 : 2) * sizeof(double));
    f->upper = f->is_symmetric ? f->lower : f->lower + f->size;
    place_entries(f, graph, parent, length, visited);
    return DONE;
}

Outcome analyze(Factors *f, int n, const int64_t *pointers, const int *columns, int64_t n_entries,
                const int *order, bool is_symmetric) {
    if (!is_pattern(n, pointers, columns, n_entries)) return BAD_INPUT;
    f->n = n, f->n_entries = n_entries, f->is_symmetric = is_symmetric;
    f->order = allocate(n, sizeof(int));
    f->supernode = allocate(n, sizeof(int));
    f->first_column = allocate((int64_t)n + 1, sizeof(int));
    f->pivots = allocate(n, sizeof(double));
    Graph graph = {allocate((int64_t)n + 2, sizeof(int64_t)), allocate(n_entries, sizeof(Link))};
    int *work = calloc((size_t)n + 1, 6 * sizeof(int));

    Outcome outcome = NO_MEMORY;
    bool has_factors = f->order && f->supernode && f->first_column && f->pivots;
    if (has_factors && graph.first && graph.links && work) {
        for (int k = 0; k < n; k++) f->order[k] = order[k];
        outcome = plan(f, &graph, pointers, columns, work);
    }
    free(graph.first), free(graph.links), free(work);
    return outcome;
}

void release(Factors *f) {
    free(f->order), free(f->supernode), free(f->first_column), free(f->first_row), free(f->rows);
    free(f->first_value), free(f->first_entry), free(f->placements);
    free(f->lower), free(f->pivots);
}
