/* A fill-reducing order of elimination, by approximate minimum fill on the quotient graph.
 *
 * A node is a variable until it is eliminated, and then an element: the clique of its neighbours.
 * A variable's list has its elements first, and then the variables that no element links it to. An
 * element's list has its variables. Variables with the same lists merge into one, with a weight.
 * Degrees are the upper bounds of the approximate minimum degree method.
 */
#include <math.h>
#include <string.h>

#include "supernodal.h"

typedef struct {
    int64_t start; /* Of its list in the pool. */
    /* For an element: 0 once it is absorbed; else `clock` plus its weight outside the new one. */
    int64_t outside;
    double linked; /* Twice the pairs among a variable's neighbours that older elements link. */
    int length, n_elements;
    int weight; /* Of a variable: 0 once it is merged or eliminated; negated in the new element. */
    int degree; /* The weight of a variable's neighbours, or of an element's variables. */
    int key, next, previous;      /* In a bucket of equal scores, or for a time of equal hashes. */
    int next_merged, last_merged; /* The variables that it stands for. */
} Node;

typedef struct {
    int n, n_ordered, n_waiting, least_key;
    int *order, *pool, *by_score, *by_hash;
    int64_t *seen, used, capacity, clock;
    Node *nodes;
} Graph;

static void enqueue(Graph *g, int v, double fill) {
    /* The root keeps small scores apart, and large ones within n buckets. */
    int key = (int)fmin(2 * sqrt(fmax(fill, 0.0)), g->n - 1);
    Node *node = g->nodes + v;
    node->key = key, node->previous = -1, node->next = g->by_score[key];
    if (node->next >= 0) g->nodes[node->next].previous = v;
    g->by_score[key] = v;
    if (key < g->least_key) g->least_key = key;
}

static void dequeue(Graph *g, int v) {
    Node *node = g->nodes + v;
    if (node->next >= 0) g->nodes[node->next].previous = node->previous;
    if (node->previous >= 0)
        g->nodes[node->previous].next = node->next;
    else
        g->by_score[node->key] = node->next;
}

static void append_to_order(Graph *g, int v) {
    for (; v >= 0; v = g->nodes[v].next_merged) g->order[g->n_ordered++] = v, g->n_waiting--;
}

/* The lists of A + A', without repeats or the diagonal. */
static void fill_lists(Graph *g, const int64_t *pointers, const int *columns) {
    Node *nodes = g->nodes;
    for (int i = 0; i < g->n; i++) g->seen[i] = 0;
    for (int i = 0; i < g->n; i++)
        for (int64_t p = pointers[i]; p < pointers[i + 1]; p++) g->seen[i]++, g->seen[columns[p]]++;
    for (int i = 0; i < g->n; i++) {
        nodes[i] = (Node){
            .start = g->used, .outside = 1, .weight = 1, .next_merged = -1, .last_merged = i};
        g->used += g->seen[i], g->seen[i] = nodes[i].start;
    }
    for (int i = 0; i < g->n; i++)
        for (int64_t p = pointers[i]; p < pointers[i + 1]; p++)
            g->pool[g->seen[i]++] = columns[p], g->pool[g->seen[columns[p]]++] = i;
    for (int i = 0; i < g->n; i++) g->seen[i] = -1;
    for (int i = 0; i < g->n; i++) {
        int64_t end = i + 1 < g->n ? nodes[i + 1].start : g->used;
        int *list = g->pool + nodes[i].start;
        g->seen[i] = i;
        for (int64_t p = nodes[i].start; p < end; p++)
            if (g->seen[g->pool[p]] != i) g->seen[list[nodes[i].length++] = g->pool[p]] = i;
    }
}

/* A variable with very many neighbours would slow every step, and belongs at the end anyway. */
static void enqueue_all_but_dense(Graph *g) {
    int most = (int)(16 + 10 * sqrt(g->n));
    for (int v = 0; v < g->n; v++) {
        g->by_score[v] = g->by_hash[v] = -1;
        if (g->nodes[v].length <= most) continue;
        g->order[--g->n_waiting] = v;
        g->nodes[v].weight = g->nodes[v].length = 0;
    }
    for (int v = 0; v < g->n; v++) {
        Node *node = g->nodes + v;
        for (int k = 0; k < node->length; k++)
            node->degree += g->nodes[g->pool[node->start + k]].weight;
        /* The degree is a lower score than the fill, so untouched variables tend to go first. That
         * spreads the eliminations out, which saved a fifth of the work on the benchmarks. */
        if (node->weight) enqueue(g, v, node->degree);
    }
}

/* Make room for a new element, by moving the lists that are in use to a new pool. */
static bool make_room(Graph *g) {
    if (g->capacity - g->used >= g->n) return true;
    int64_t needed = 0;
    for (int v = 0; v < g->n; v++) needed += g->nodes[v].length;
    int *pool = allocate(g->capacity = 2 * (needed + g->n), sizeof(int));
    if (!pool) return false;
    g->used = 0;
    for (Node *node = g->nodes; node < g->nodes + g->n; node++) {
        memcpy(pool + g->used, g->pool + node->start, (size_t)node->length * sizeof(int));
        node->start = g->used, g->used += node->length;
    }
    free(g->pool), g->pool = pool;
    return true;
}

static void add_to_element(Graph *g, Node *element, const int *variables, int count) {
    for (int k = 0; k < count; k++) {
        Node *node = g->nodes + variables[k];
        if (node->weight <= 0) continue;
        element->degree += node->weight, node->weight = -node->weight;
        g->pool[g->used++] = variables[k];
        dequeue(g, variables[k]);
    }
}

/* The pivot becomes an element of all its neighbours, and absorbs its own elements. */
static void form_element(Graph *g, Node *pivot) {
    const int *list = g->pool + pivot->start;
    pivot->start = g->used, pivot->weight = pivot->degree = 0;
    for (int k = 0; k < pivot->n_elements; k++) {
        Node *old = g->nodes + list[k];
        add_to_element(g, pivot, g->pool + old->start, old->length);
        old->outside = old->length = 0;
    }
    add_to_element(g, pivot, list + pivot->n_elements, pivot->length - pivot->n_elements);
    pivot->length = (int)(g->used - pivot->start);
}

static void measure_old_elements(Graph *g, const int *members, int count) {
    g->clock += g->n + 1;
    for (int m = 0; m < count; m++) {
        const Node *node = g->nodes + members[m];
        for (int k = 0; k < node->n_elements; k++) {
            Node *old = g->nodes + g->pool[node->start + k];
            if (old->outside && old->outside < g->clock) old->outside = g->clock + old->degree;
            if (old->outside) old->outside += node->weight;
        }
    }
}

/* Drop from v's list what the new element p covers, and add p. Returns the weight of its neighbours
 * outside p. The list has room, as it had p as a variable or had an element that p absorbed. */
static int64_t prune(Graph *g, int v, int p) {
    Node *node = g->nodes + v;
    int *list = g->pool + node->start, kept = 0;
    int64_t degree = 0;
    uint32_t hash = 0;
    node->linked = 0;
    for (int k = 0; k < node->n_elements; k++) {
        Node *old = g->nodes + list[k];
        int64_t outside = old->outside - g->clock;
        if (outside <= 0) {
            old->outside = old->length = 0;
            continue;
        }
        node->linked += outside * (2.0 * old->degree - outside - 1);
        degree += outside, hash += list[k], list[kept++] = list[k];
    }
    int n_elements = kept;
    for (int k = node->n_elements; k < node->length; k++) {
        int weight = g->nodes[list[k]].weight;
        if (weight <= 0) continue;
        node->linked -= 2.0 * weight * node->weight;
        degree += weight, hash += list[k], list[kept++] = list[k];
    }
    list[kept] = list[n_elements], list[n_elements] = p;
    node->n_elements = n_elements + 1, node->length = kept + 1, node->key = (int)(hash % g->n);
    return degree;
}

/* Merge into v each later variable of its hash bucket that has the same list. */
static void merge_twins(Graph *g, int v) {
    Node *node = g->nodes + v;
    int64_t stamp = ++g->clock;
    for (int k = 0; k < node->length; k++) g->seen[g->pool[node->start + k]] = stamp;
    for (int *link = &node->next; *link >= 0;) {
        Node *other = g->nodes + *link;
        bool is_twin = other->length == node->length && other->n_elements == node->n_elements;
        for (int k = 0; is_twin && k < other->length; k++)
            is_twin = g->seen[g->pool[other->start + k]] == stamp;
        if (!is_twin) {
            link = &other->next;
            continue;
        }
        g->nodes[node->last_merged].next_merged = *link, node->last_merged = other->last_merged;
        node->weight += other->weight, other->weight = other->length = 0;
        *link = other->next;
    }
}

/* Score the variables that are left in the new element, by the fill that each would cause. */
static void score_members(Graph *g, Node *pivot) {
    int *members = g->pool + pivot->start, kept = 0;
    for (int m = 0; m < pivot->length; m++) {
        Node *node = g->nodes + members[m];
        if (!node->weight) continue;
        node->weight = -node->weight;
        int inside = pivot->degree - node->weight, room = g->n_waiting - pivot->degree;
        int outside = node->degree < room ? node->degree : room;
        double pairs =
            outside * (outside - 1.0 + 2.0 * pivot->degree) - (node->degree < room) * node->linked;
        node->degree = outside + inside;
        enqueue(g, members[kept++] = members[m], pairs / (node->weight + 1));
    }
    pivot->length = kept, g->used = pivot->start + kept;
}

static void eliminate(Graph *g, int p) {
    Node *pivot = g->nodes + p;
    append_to_order(g, p);
    form_element(g, pivot);
    const int *members = g->pool + pivot->start;
    measure_old_elements(g, members, pivot->length);
    for (int m = 0; m < pivot->length; m++) {
        Node *node = g->nodes + members[m];
        int64_t degree = prune(g, members[m], p);
        if (degree == 0) { /* It causes no fill, so it goes with the pivot. */
            append_to_order(g, members[m]);
            pivot->degree += node->weight, node->weight = node->length = 0;
            continue;
        }
        if (degree < node->degree) node->degree = (int)degree;
        else node->linked = 0;
        node->next = g->by_hash[node->key], g->by_hash[node->key] = members[m];
    }
    for (int m = 0; m < pivot->length; m++) {
        int *bucket = g->by_hash + g->nodes[members[m]].key;
        for (int v = *bucket; v >= 0; v = g->nodes[v].next)
            if (g->nodes[v].next >= 0) merge_twins(g, v);
        *bucket = -1;
    }
    score_members(g, pivot);
}

Outcome find_order(int n, const int64_t *pointers, const int *columns, int64_t n_entries,
                   int *order, double *factor_entries) {
    if (!is_pattern(n, pointers, columns, n_entries)) return BAD_INPUT;
    Graph g = {.n = n, .n_waiting = n, .order = order, .capacity = 2 * (n_entries + n), .clock = n};
    g.pool = allocate(g.capacity, sizeof(int)), g.nodes = allocate(n, sizeof(Node));
    g.by_score = allocate(n, sizeof(int)), g.by_hash = allocate(n, sizeof(int));
    g.seen = allocate(n, sizeof(int64_t));
    bool has_memory = g.pool && g.nodes && g.by_score && g.by_hash && g.seen;
    if (has_memory) {
        fill_lists(&g, pointers, columns);
        enqueue_all_but_dense(&g);
    }
    double n_dense = n - g.n_waiting;
    *factor_entries = n_dense * (n - (n_dense - 1) / 2);
    while (has_memory && g.n_waiting && (has_memory = make_room(&g))) {
        while (g.by_score[g.least_key] < 0) g.least_key++;
        int p = g.by_score[g.least_key], before = g.n_ordered;
        dequeue(&g, p);
        eliminate(&g, p);
        double width = g.n_ordered - before;
        *factor_entries += width * (g.nodes[p].degree + (width + 1) / 2);
    }
    free(g.pool), free(g.nodes), free(g.by_score), free(g.by_hash), free(g.seen);
    return has_memory ? DONE : NO_MEMORY;
}
