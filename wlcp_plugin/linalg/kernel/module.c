/* The Python module `_kernel`. It checks the type and length of every array, so that no argument
 * can make the factorisation read or write out of bounds. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <limits.h>
#include <string.h>

#include "supernodal.h"

#define CAPSULE_NAME "wlcp_plugin.linalg._kernel.Factorization"
/* How SciPy's dgemm starts its signature, unless it was built for 64-bit integers. */
#define GEMM_SIGNATURE "void (char *, char *, int *, int *, int *, "

typedef struct {
    Factors factors;
    Gemm *gemm;
    bool is_factored;
} Factorization;

/* A contiguous, aligned vector whose format is one of the characters in `formats`. */
static bool get_vector(PyObject *object, Py_buffer *view, const char *formats, Py_ssize_t item_size,
                       int flags) {
    if (PyObject_GetBuffer(object, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0)
        return false;
    bool has_type = view->format && strlen(view->format) == 1 && strchr(formats, view->format[0]);
    bool is_aligned = (uintptr_t)view->buf % item_size == 0 || view->len == 0;
    if (has_type && is_aligned && view->itemsize == item_size && view->ndim == 1) return true;
    PyErr_SetString(PyExc_TypeError, "An array is no vector of the expected type.");
    return false;
}

static Py_ssize_t length(const Py_buffer *view) { return view->len / view->itemsize; }

static bool has_order(const Py_buffer *pointers, const Py_buffer *order) {
    return length(order) < INT_MAX - 2 && length(pointers) == length(order) + 1;
}

/* Sets the exception for an outcome that has one. */
static bool is_error(Outcome outcome) {
    if (outcome == NO_MEMORY) PyErr_NoMemory();
    if (outcome == BAD_INPUT) PyErr_SetString(PyExc_ValueError, "The arrays do not fit together.");
    return outcome == NO_MEMORY || outcome == BAD_INPUT;
}

static void destroy(PyObject *capsule) {
    Factorization *self = PyCapsule_GetPointer(capsule, CAPSULE_NAME);
    release(&self->factors);
    free(self);
}

static Gemm *get_gemm(PyObject *capsule) {
    const char *name = PyCapsule_GetName(capsule);
    if (name && strncmp(name, GEMM_SIGNATURE, strlen(GEMM_SIGNATURE)) == 0)
        return (Gemm *)PyCapsule_GetPointer(capsule, name);
    PyErr_SetString(PyExc_TypeError, "This is not dgemm with 32-bit integers.");
    return NULL;
}

/* The caller must not change the arrays meanwhile, so it passes copies. */
static PyObject *new_factorization(Gemm *gemm, const Py_buffer *pointers, const Py_buffer *columns,
                                   const Py_buffer *order, bool is_symmetric) {
    Py_ssize_t n = length(order);
    Factorization *self = calloc(1, sizeof(Factorization));
    if (!self) return PyErr_NoMemory();
    Outcome outcome = BAD_INPUT;
    if (has_order(pointers, order)) {
        Py_BEGIN_ALLOW_THREADS
        outcome = analyze(&self->factors, (int)n, pointers->buf, columns->buf, length(columns),
                          order->buf, is_symmetric);
        Py_END_ALLOW_THREADS
    }
    self->gemm = gemm;
    PyObject *capsule = is_error(outcome) ? NULL : PyCapsule_New(self, CAPSULE_NAME, destroy);
    if (!capsule) release(&self->factors), free(self);
    return capsule;
}

static PyObject *py_order(PyObject *module, PyObject *arguments) {
    PyObject *given[3], *result = NULL;
    Py_buffer pointers = {0}, columns = {0}, order = {0};
    if (PyArg_ParseTuple(arguments, "OOO", given, given + 1, given + 2) &&
        get_vector(given[0], &pointers, "lq", 8, 0) &&
        get_vector(given[1], &columns, "il", sizeof(int), 0) &&
        get_vector(given[2], &order, "il", sizeof(int), PyBUF_WRITABLE)) {
        Outcome outcome = BAD_INPUT;
        double entries = 0;
        if (has_order(&pointers, &order)) {
            Py_BEGIN_ALLOW_THREADS
            outcome = find_order((int)length(&order), pointers.buf, columns.buf, length(&columns),
                                 order.buf, &entries);
            Py_END_ALLOW_THREADS
        }
        if (!is_error(outcome)) result = PyFloat_FromDouble(entries);
    }
    PyBuffer_Release(&pointers), PyBuffer_Release(&columns), PyBuffer_Release(&order);
    return result;
}

static PyObject *py_analyze(PyObject *module, PyObject *arguments) {
    PyObject *given[4], *result = NULL;
    Py_buffer pointers = {0}, columns = {0}, order = {0};
    int is_symmetric;
    Gemm *gemm;
    if (PyArg_ParseTuple(arguments, "OOOOp", given, given + 1, given + 2, given + 3,
                         &is_symmetric) &&
        (gemm = get_gemm(given[0])) && get_vector(given[1], &pointers, "lq", 8, 0) &&
        get_vector(given[2], &columns, "il", sizeof(int), 0) &&
        get_vector(given[3], &order, "il", sizeof(int), 0))
        result = new_factorization(gemm, &pointers, &columns, &order, is_symmetric);
    PyBuffer_Release(&pointers), PyBuffer_Release(&columns), PyBuffer_Release(&order);
    return result;
}

static PyObject *py_factor(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *given, *result = NULL;
    Py_buffer values = {0};
    Factorization *self;
    if (PyArg_ParseTuple(arguments, "OO", &capsule, &given) &&
        (self = PyCapsule_GetPointer(capsule, CAPSULE_NAME)) &&
        get_vector(given, &values, "d", sizeof(double), 0)) {
        Outcome outcome = BAD_INPUT;
        if (length(&values) == self->factors.n_entries) {
            Py_BEGIN_ALLOW_THREADS
            outcome = factor(&self->factors, values.buf, self->gemm);
            Py_END_ALLOW_THREADS
        }
        self->is_factored = outcome == DONE;
        if (!is_error(outcome)) result = PyBool_FromLong(outcome == DONE);
    }
    PyBuffer_Release(&values);
    return result;
}

static PyObject *py_solve(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *given[2], *result = NULL;
    Py_buffer rhs = {0}, x = {0};
    Factorization *self;
    if (PyArg_ParseTuple(arguments, "OOO", &capsule, given, given + 1) &&
        (self = PyCapsule_GetPointer(capsule, CAPSULE_NAME)) &&
        get_vector(given[0], &rhs, "d", sizeof(double), 0) &&
        get_vector(given[1], &x, "d", sizeof(double), PyBUF_WRITABLE)) {
        Outcome outcome = BAD_INPUT;
        if (self->is_factored && length(&rhs) == self->factors.n && length(&x) == self->factors.n) {
            Py_BEGIN_ALLOW_THREADS
            outcome = solve(&self->factors, rhs.buf, x.buf);
            Py_END_ALLOW_THREADS
        }
        if (!is_error(outcome)) result = Py_NewRef(Py_None);
    }
    PyBuffer_Release(&rhs), PyBuffer_Release(&x);
    return result;
}

static PyMethodDef methods[] = {
    {"order", py_order, METH_VARARGS,
     "order(pointers, columns, order): fill `order` for a CSR pattern; about the entries of L."},
    {"analyze", py_analyze, METH_VARARGS,
     "analyze(dgemm, pointers, columns, order, is_symmetric): a factorisation of a CSR pattern."},
    {"factor", py_factor, METH_VARARGS,
     "factor(factorization, values): False if a pivot is zero or not finite."},
    {"solve", py_solve, METH_VARARGS, "solve(factorization, rhs, x): fill x with the solution."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernel", "Sparse LDL' and LU with static pivots.", 0, methods,
};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&definition); }
