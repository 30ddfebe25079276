/* rrnc_net.field._native: checks every buffer, then calls a kernel.
 *
 * The calls take microseconds, so they keep the GIL. Each function's `self` is the index of its
 * kernel. Results come from numpy.empty, so the build needs no NumPy headers.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "field.h"

static const kernel *kernels[MAX_KERNELS];
static int kernel_count;
static PyObject *numpy_empty, *numpy_uint8;

/* Zero-initialised, it can be released whether or not it was ever acquired. */
typedef struct {
    Py_buffer view;
    matrix m;
} buffer;

static const kernel *kernel_of(PyObject *self) { return kernels[PyLong_AsLong(self)]; }

static bool fail(PyObject *type, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    PyErr_FormatV(type, format, arguments);
    va_end(arguments);
    return false;
}

static bool is_empty(const matrix *m) { return !m->rows || !m->columns; }

static bool holds_bytes(const Py_buffer *view) {
    const char *format = view->format ? view->format : "B";
    if (*format && strchr("@=<>!", *format)) format++;
    return view->itemsize == 1 && !strcmp(format, "B");
}

/* False if the last row lies so far from the first that the arithmetic below could overflow. */
static bool is_addressable(const matrix *m) {
    const isize limit = PTRDIFF_MAX / 4;
    isize span;
    return !__builtin_mul_overflow(m->rows - 1, m->stride, &span) && -limit < span &&
           span < limit && m->columns < limit;
}

static bool acquire(buffer *b, PyObject *object, const char *name) {
    if (PyObject_GetBuffer(object, &b->view, PyBUF_RECORDS_RO) < 0 || !holds_bytes(&b->view)) {
        PyErr_Clear();
        return fail(PyExc_TypeError, "%s must be an array of uint8", name);
    }
    const Py_buffer *view = &b->view;
    if (view->ndim != 2) return fail(PyExc_ValueError, "%s must have two dimensions", name);
    b->m = (matrix){view->buf, view->shape[1], view->shape[0], view->shape[1]};
    if (is_empty(&b->m) || !view->strides) return true;
    if (b->m.rows > 1) b->m.stride = view->strides[0];
    if (b->m.columns > 1 && view->strides[1] != 1)
        return fail(PyExc_ValueError, "the bytes in a row of %s must be adjacent", name);
    return is_addressable(&b->m) || fail(PyExc_ValueError, "%s is larger than memory", name);
}

static bool acquire_writable(buffer *b, PyObject *object, const char *name) {
    if (!acquire(b, object, name)) return false;
    if (b->view.readonly) return fail(PyExc_ValueError, "%s is read-only", name);
    if (!is_empty(&b->m) && -b->m.columns < b->m.stride && b->m.stride < b->m.columns)
        return fail(PyExc_ValueError, "the rows of %s overlap each other", name);
    return true;
}

static matrix ascending(const matrix *m) {
    if (m->stride >= 0) return *m;
    return (matrix){row_of(m, m->rows - 1), -m->stride, m->rows, m->columns};
}

static uintptr_t start_of(const matrix *m, isize row) { return (uintptr_t)row_of(m, row); }

static uintptr_t end_of(const matrix *m, isize row) { return start_of(m, row) + m->columns; }

/* Exact, because different columns of one array are a fair input and output. */
static bool overlap(const matrix *first, const matrix *second) {
    if (is_empty(first) || is_empty(second)) return false;
    const matrix a = ascending(first), b = ascending(second);
    if (end_of(&a, a.rows - 1) <= start_of(&b, 0) || end_of(&b, b.rows - 1) <= start_of(&a, 0))
        return false;
    for (isize i = 0, j = 0; i < a.rows && j < b.rows;) {
        if (end_of(&a, i) <= start_of(&b, j))
            i++;
        else if (end_of(&b, j) <= start_of(&a, i))
            j++;
        else
            return true;
    }
    return false;
}

static PyObject *new_matrix(isize rows, isize columns) {
    PyObject *shape = Py_BuildValue("nn", (Py_ssize_t)rows, (Py_ssize_t)columns);
    if (!shape) return NULL;
    PyObject *array = PyObject_Vectorcall(numpy_empty, (PyObject *[]){shape, numpy_uint8}, 2, NULL);
    Py_DECREF(shape);
    return array;
}

/* Finds the one optional argument after the required ones. Gives None if it is absent. */
static PyObject *optional_argument(PyObject *const *args, Py_ssize_t count, PyObject *keywords,
                                   Py_ssize_t required, const char *name) {
    Py_ssize_t named = keywords ? PyTuple_GET_SIZE(keywords) : 0;
    if (count < required || count + named > required + 1 ||
        (named && PyUnicode_CompareWithASCIIString(PyTuple_GET_ITEM(keywords, 0), name)))
        return PyErr_Format(PyExc_TypeError,
                            "expected %zd positional argument(s), and optionally %s", required, name);
    return count + named > required ? args[required] : Py_None;
}

static bool check_factors(const matrix *a, const matrix *b) {
    return a->columns == b->rows || fail(PyExc_ValueError, "a has %zd columns, but b has %zd rows",
                                         (Py_ssize_t)a->columns, (Py_ssize_t)b->rows);
}

static bool check_product(const matrix *out, const matrix *a, const matrix *b) {
    if (out->rows != a->rows || out->columns != b->columns)
        return fail(PyExc_ValueError, "out must be %zd x %zd", (Py_ssize_t)a->rows,
                    (Py_ssize_t)b->columns);
    if (overlap(out, a) || overlap(out, b)) return fail(PyExc_ValueError, "out overlaps an input");
    return true;
}

static PyObject *matmul(PyObject *self, PyObject *const *args, Py_ssize_t count,
                        PyObject *keywords) {
    PyObject *given = optional_argument(args, count, keywords, 2, "out"), *result = NULL;
    buffer a = {0}, b = {0}, out = {0};
    if (given && acquire(&a, args[0], "a") && acquire(&b, args[1], "b") &&
        check_factors(&a.m, &b.m))
        result = given == Py_None ? new_matrix(a.m.rows, b.m.columns) : Py_NewRef(given);
    if (result && acquire_writable(&out, result, "out") && check_product(&out.m, &a.m, &b.m))
        gf_matmul(kernel_of(self), &out.m, &a.m, &b.m);
    else
        Py_CLEAR(result);
    PyBuffer_Release(&a.view);
    PyBuffer_Release(&b.view);
    PyBuffer_Release(&out.view);
    return result;
}

static bool read_columns(isize *columns, PyObject *given, isize width) {
    *columns = given == Py_None ? width : PyNumber_AsSsize_t(given, NULL);
    if (*columns == -1 && PyErr_Occurred()) return false;
    return (0 <= *columns && *columns <= width) ||
           fail(PyExc_ValueError, "columns must be between 0 and %zd", (Py_ssize_t)width);
}

static PyObject *reduce_to_list(const kernel *k, const matrix *m, isize columns) {
    isize *pivots = PyMem_New(isize, smaller(m->rows, columns));
    isize rank = pivots ? gf_row_reduce(k, m, columns, pivots) : -1;
    PyObject *list = rank < 0 ? PyErr_NoMemory() : PyList_New(rank);
    for (isize i = 0; list && i < rank; i++) {
        PyObject *column = PyLong_FromSsize_t(pivots[i]);
        if (column)
            PyList_SET_ITEM(list, i, column);
        else
            Py_CLEAR(list);
    }
    PyMem_Free(pivots);
    return list;
}

static PyObject *row_reduce(PyObject *self, PyObject *const *args, Py_ssize_t count,
                            PyObject *keywords) {
    PyObject *given = optional_argument(args, count, keywords, 1, "columns"), *result = NULL;
    buffer m = {0};
    isize columns;
    if (given && acquire_writable(&m, args[0], "m") && read_columns(&columns, given, m.m.columns))
        result = reduce_to_list(kernel_of(self), &m.m, columns);
    PyBuffer_Release(&m.view);
    return result;
}

static bool check_points(const matrix *points) {
    if (points->columns != DEGREE)
        return fail(PyExc_ValueError, "points must have %d columns", DEGREE);
    return points->rows <= PTRDIFF_MAX / DEGREE || fail(PyExc_ValueError, "too many points");
}

/* Returns the rows in all, or -1. */
static isize acquire_blocks(buffer *held, matrix *blocks, PyObject *given) {
    isize rows = 0;
    for (isize i = 0; i < PyTuple_GET_SIZE(given); i++) {
        if (!acquire(&held[i], PyTuple_GET_ITEM(given, i), "rows")) return -1;
        blocks[i] = held[i].m;
        if (blocks[i].columns != blocks[0].columns) {
            fail(PyExc_ValueError, "the blocks of rows must be of one width");
            return -1;
        }
        if (__builtin_add_overflow(rows, blocks[i].rows, &rows)) {
            fail(PyExc_ValueError, "rows is larger than memory");
            return -1;
        }
    }
    return rows;
}

static PyObject *evaluate_blocks(const kernel *k, const matrix *blocks, isize rows, PyObject *at) {
    PyObject *result = NULL;
    buffer points = {0}, out = {0};
    if (acquire(&points, at, "points") && check_points(&points.m))
        result = new_matrix(rows, points.m.rows * DEGREE);
    if (!result || !acquire_writable(&out, result, "the result")) {
        Py_CLEAR(result);
    } else if (!gf_evaluate(k, &out.m, blocks, &points.m)) {
        Py_CLEAR(result);
        PyErr_NoMemory();
    }
    PyBuffer_Release(&points.view);
    PyBuffer_Release(&out.view);
    return result;
}

static PyObject *evaluate(PyObject *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "expected rows and points");
    PyObject *given = PyList_Check(args[0]) ? PyList_AsTuple(args[0]) : PyTuple_Pack(1, args[0]);
    if (!given) return NULL;
    PyObject *result = NULL;
    const isize size = PyTuple_GET_SIZE(given);
    buffer *held = PyMem_Calloc(size, sizeof *held);
    matrix *blocks = PyMem_Calloc(size, sizeof *blocks);
    isize rows;
    if (!held || !blocks)
        PyErr_NoMemory();
    else if ((rows = acquire_blocks(held, blocks, given)) >= 0)
        result = evaluate_blocks(kernel_of(self), blocks, rows, args[1]);
    for (isize i = 0; held && i < size; i++) PyBuffer_Release(&held[i].view);
    PyMem_Free(held);
    PyMem_Free(blocks);
    Py_DECREF(given);
    return result;
}

#define METHOD(function) (PyCFunction)(void (*)(void))(function)

static PyMethodDef operations[] = {
    {"matmul", METHOD(matmul), METH_FASTCALL | METH_KEYWORDS, "The product of a and b."},
    {"row_reduce", METHOD(row_reduce), METH_FASTCALL | METH_KEYWORDS, "Reduce m in place."},
    {"evaluate", METHOD(evaluate), METH_FASTCALL, "The hash of each row at each point."},
};

static PyObject *bind_operations(int index) {
    PyObject *self = PyLong_FromLong(index);
    if (!self) return NULL;
    PyObject *bound = Py_BuildValue("NNN", PyCFunction_New(&operations[0], self),
                                    PyCFunction_New(&operations[1], self),
                                    PyCFunction_New(&operations[2], self));
    Py_DECREF(self);
    return bound;
}

static PyObject *list_kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments)) {
    PyObject *found = PyDict_New();
    for (int i = 0; found && i < kernel_count; i++) {
        PyObject *bound = bind_operations(i);
        if (!bound || PyDict_SetItemString(found, kernels[i]->name, bound) < 0) Py_CLEAR(found);
        Py_XDECREF(bound);
    }
    return found;
}

static PyMethodDef functions[] = {
    {"kernels", list_kernels, METH_NOARGS, "Each kernel that this CPU runs, fastest first."},
    {0},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "rrnc_net.field._native",
    .m_size = -1,
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *numpy = PyImport_ImportModule("numpy");
    if (!numpy) return NULL;
    numpy_empty = PyObject_GetAttrString(numpy, "empty");
    numpy_uint8 = numpy_empty ? PyObject_CallMethod(numpy, "dtype", "s", "uint8") : NULL;
    Py_DECREF(numpy);
    if (!numpy_uint8) return NULL;
    kernel_count = gf_init(kernels);
    return PyModule_Create(&definition);
}
