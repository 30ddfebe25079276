/* Cuts jumbo packets into slices, and joins them. wire/slices.py states the format and the contract
 * of both functions, and holds their NumPy equivalents. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* Columns of a slice. Its data is a packet from the end of its seal on. */
enum { SERIAL = 5, SEAL_END = 21, POSITION = SEAL_END, COUNT, DATA = 26 };
/* Columns of a packet. */
enum { SEQUENCE = 30, SEQUENCE_END = 34, HEADER_END = 64, SHIFT = DATA - SEAL_END };

static PyObject *numpy_empty;

/* Zero-initialised, it can be released whether or not it was ever acquired. */
typedef struct {
    Py_buffer view;
    Py_ssize_t rows, length;
} Rows;

static bool refuse(const char *message)
{
    PyErr_SetString(PyExc_ValueError, message);
    return false;
}

static bool acquire(Rows *rows, PyObject *object, int flags)
{
    const Py_buffer *view = &rows->view;
    if (PyObject_GetBuffer(object, &rows->view, flags) < 0)
        return false;
    if (view->ndim != 2 || view->itemsize != 1 || view->strides[1] != 1)
        return refuse("need rows of adjacent bytes");
    rows->rows = view->shape[0];
    rows->length = view->shape[1];
    return true;
}

static uint8_t *row_of(const Rows *rows, Py_ssize_t row)
{
    return (uint8_t *)rows->view.buf + row * rows->view.strides[0];
}

/* On success, the caller releases `rows`. */
static PyObject *new_rows(Rows *rows, Py_ssize_t count, Py_ssize_t length)
{
    PyObject *array = PyObject_CallFunction(numpy_empty, "(nn)s", count, length, "B");
    if (array && !acquire(rows, array, PyBUF_STRIDED)) {
        PyBuffer_Release(&rows->view);
        Py_CLEAR(array);
    }
    return array;
}

/* The slices of two reads, as if they were one. */
typedef struct {
    Rows held, fresh;
    Py_ssize_t rows, most;
} Slices;

static const uint8_t *slice_of(const Slices *all, Py_ssize_t row)
{
    return row < all->held.rows ? row_of(&all->held, row) : row_of(&all->fresh, row - all->held.rows);
}

static uint64_t serial_of(const uint8_t *slice)
{
    uint64_t serial = 0;
    for (int i = 0; i < 8; i++)
        serial = serial << 8 | slice[SERIAL + i];
    return serial;
}

/* How many slices of one packet follow in order, if its first is at `row`. */
static Py_ssize_t found_from(const Slices *all, Py_ssize_t row)
{
    const uint8_t *first = slice_of(all, row);
    const Py_ssize_t count = first[COUNT];
    const uint64_t serial = serial_of(first);
    Py_ssize_t found = 0;
    for (; 1 < count && count <= all->most && found < count && row + found < all->rows; found++) {
        const uint8_t *slice = slice_of(all, row + found);
        if (slice[POSITION] != found || slice[COUNT] != count
            || serial_of(slice) != serial + (uint64_t)found)
            break;
    }
    return found;
}

/* Whether two first slices agree in all of their headers but the seal and the sequence number. */
static bool are_of_one_group(const uint8_t *one, const uint8_t *other)
{
    const int gap = SEQUENCE + SHIFT, rest = SEQUENCE_END + SHIFT;
    return !memcmp(one + SEAL_END, other + SEAL_END, gap - SEAL_END)
        && !memcmp(one + rest, other + rest, HEADER_END + SHIFT - rest);
}

static PyObject *copy_packets(const Slices *all, Py_ssize_t row, Py_ssize_t packets,
                              Py_ssize_t count, const char *start)
{
    const Py_ssize_t size = all->fresh.length - DATA;
    Rows out = {0};
    PyObject *batch = new_rows(&out, packets, SEAL_END + count * size);
    if (!batch)
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t packet = 0; packet < packets; packet++) {
        uint8_t *data = (uint8_t *)memcpy(row_of(&out, packet), start, SEAL_END) + SEAL_END;
        for (Py_ssize_t position = 0; position < count; position++)
            memcpy(data + position * size, slice_of(all, row++) + DATA, (size_t)size);
    }
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&out.view);
    return batch;
}

static PyObject *copy_rest(const Slices *all, Py_ssize_t row)
{
    Rows out = {0};
    PyObject *rest = new_rows(&out, all->rows - row, all->fresh.length);
    for (Py_ssize_t i = 0; rest && i < out.rows; i++)
        memcpy(row_of(&out, i), slice_of(all, row + i), (size_t)out.length);
    PyBuffer_Release(&out.view);
    return rest;
}

static PyObject *join_all(const Slices *all, const char *start)
{
    PyObject *batches = PyList_New(0);
    Py_ssize_t row = 0, used = 0;
    while (batches && row < all->rows) {
        const uint8_t *first = slice_of(all, row);
        const Py_ssize_t count = first[COUNT], found = found_from(all, row);
        if (found && found < count && row + found == all->rows)
            break; /* the next read may complete it */
        if (!found || found < count) {
            row++;
            continue;
        }
        Py_ssize_t end = row + count;
        while (end + count <= all->rows && are_of_one_group(first, slice_of(all, end))
               && found_from(all, end) == count)
            end += count;
        PyObject *batch = copy_packets(all, row, (end - row) / count, count, start);
        if (!batch || PyList_Append(batches, batch) < 0)
            Py_CLEAR(batches);
        Py_XDECREF(batch);
        used += end - row;
        row = end;
    }
    return batches ? Py_BuildValue("NnN", batches, used, copy_rest(all, row)) : NULL;
}

static PyObject *join(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *held, *fresh, *result = NULL;
    const char *start;
    Py_ssize_t start_bytes;
    Slices all = {0};
    if (PyArg_ParseTuple(args, "OOy#n", &held, &fresh, &start, &start_bytes, &all.most)
        && acquire(&all.held, held, PyBUF_STRIDED_RO) && acquire(&all.fresh, fresh, PyBUF_STRIDED_RO)) {
        const Py_ssize_t length = all.fresh.length;
        if (start_bytes != SEAL_END || length < HEADER_END + SHIFT || length > UINT16_MAX
            || all.held.length != length) {
            refuse("need slices of one length that hold their headers");
        } else {
            all.rows = all.held.rows + all.fresh.rows;
            result = join_all(&all, start);
        }
    }
    PyBuffer_Release(&all.held.view);
    PyBuffer_Release(&all.fresh.view);
    return result;
}

typedef struct {
    Rows headers, fronts, out;
    Py_ssize_t size, lead, packet; /* of a slice's data; of that in its head; the next to cut */
} Cutting;

static bool cut_block(Cutting *cut, const Rows *block)
{
    const Py_ssize_t count = cut->headers.rows, carried = cut->fronts.length - SEAL_END;
    if (carried + block->length != count * cut->size || block->rows > cut->fronts.rows - cut->packet)
        return refuse("the rows do not fill the slices");
    for (Py_ssize_t row = 0; row < block->rows; row++, cut->packet++) {
        const uint8_t *rest = row_of(block, row);
        for (Py_ssize_t position = 0; position < count; position++) {
            uint8_t *head = row_of(&cut->out, cut->packet * count + position);
            memcpy(head, row_of(&cut->headers, position), DATA);
            if (position) {
                memcpy(head + DATA, rest + position * cut->size - carried, (size_t)cut->lead);
            } else {
                memcpy(head + DATA, row_of(&cut->fronts, cut->packet) + SEAL_END, (size_t)carried);
                memcpy(head + DATA + carried, rest, (size_t)(cut->lead - carried));
            }
        }
    }
    return true;
}

static PyObject *cut_blocks(Cutting *cut, PyObject *blocks)
{
    const Py_ssize_t carried = cut->fronts.length - SEAL_END, count = cut->headers.rows;
    if (cut->headers.length != DATA || count > UINT8_MAX || carried < 0 || cut->lead < carried
        || cut->size < cut->lead || cut->size > UINT16_MAX || cut->fronts.rows > UINT16_MAX) {
        refuse("the heads do not fit the slices");
        return NULL;
    }
    PyObject *heads = new_rows(&cut->out, cut->fronts.rows * count, DATA + cut->lead);
    for (Py_ssize_t i = 0; heads && i < PyList_GET_SIZE(blocks); i++) {
        Rows block = {0};
        if (!acquire(&block, PyList_GET_ITEM(blocks, i), PyBUF_STRIDED_RO) || !cut_block(cut, &block))
            Py_CLEAR(heads);
        PyBuffer_Release(&block.view);
    }
    if (heads && cut->packet < cut->fronts.rows && !refuse("the rows do not fill the slices"))
        Py_CLEAR(heads);
    return heads;
}

static PyObject *heads(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *headers, *fronts, *blocks, *result = NULL;
    Cutting cut = {0};
    if (PyArg_ParseTuple(args, "OOO!nn", &headers, &fronts, &PyList_Type, &blocks, &cut.size,
                         &cut.lead)
        && acquire(&cut.headers, headers, PyBUF_STRIDED_RO)
        && acquire(&cut.fronts, fronts, PyBUF_STRIDED_RO))
        result = cut_blocks(&cut, blocks);
    PyBuffer_Release(&cut.headers.view);
    PyBuffer_Release(&cut.fronts.view);
    PyBuffer_Release(&cut.out.view);
    return result;
}

static PyMethodDef methods[] = {
    {"heads", heads, METH_VARARGS, "Each slice's header, and the first of its data."},
    {"join", join, METH_VARARGS, "The whole packets, the slices in them, and an unfinished one."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "rrnc_net.protocol._slices",
    .m_size = -1,
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__slices(void)
{
    PyObject *numpy = PyImport_ImportModule("numpy");
    numpy_empty = numpy ? PyObject_GetAttrString(numpy, "empty") : NULL;
    Py_XDECREF(numpy);
    return numpy_empty ? PyModule_Create(&definition) : NULL;
}
