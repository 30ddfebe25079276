/* Seals and checks many datagrams at once. secure/tags.py states the contract of both functions,
 * and holds their NumPy equivalents.
 *
 * This only chains the blocks of CMAC (RFC 4493). AES is the caller's, and runs once for each block
 * position, over all datagrams.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

enum { BLOCK = 16, INDEX_BYTES = 4, COUNTER_BYTES = 4, TAG_BYTES = 8 };
enum { SEAL_BYTES = INDEX_BYTES + COUNTER_BYTES + TAG_BYTES };
enum { PREFETCHED_ROWS = 16 }; /* headers lie too far apart for the CPU to foresee them */

typedef struct {
    Py_buffer view;
    Py_ssize_t rows, length, stride;
    Py_ssize_t seal, packet_bytes, slice_bytes; /* where the seal begins, and what a tag covers */
    unsigned char slice_start;
    PyObject *encrypt;
    const char *subkey;
} Batch;

static unsigned char *row_of(const Batch *batch, Py_ssize_t row)
{
    return (unsigned char *)batch->view.buf + row * batch->stride;
}

static bool is_whole_blocks(Py_ssize_t size)
{
    return size > 0 && size % BLOCK == 0;
}

/* On success, the caller releases the view. */
static bool acquire(Batch *batch, PyObject *key, PyObject *packets, int flags)
{
    Py_ssize_t subkey_bytes;
    if (!PyArg_ParseTuple(key, "Oy#nnbn", &batch->encrypt, &batch->subkey, &subkey_bytes,
                          &batch->seal, &batch->packet_bytes, &batch->slice_start,
                          &batch->slice_bytes)
        || PyObject_GetBuffer(packets, &batch->view, flags) < 0)
        return false;
    const Py_buffer *view = &batch->view;
    if (subkey_bytes == BLOCK && is_whole_blocks(batch->packet_bytes)
        && is_whole_blocks(batch->slice_bytes) && batch->packet_bytes <= batch->slice_bytes
        && batch->seal > 0 && batch->seal <= batch->packet_bytes - SEAL_BYTES && view->ndim == 2
        && view->itemsize == 1 && view->shape[1] >= batch->packet_bytes && view->strides[1] == 1
        && view->shape[0] <= PY_SSIZE_T_MAX / batch->slice_bytes) {
        batch->rows = view->shape[0];
        batch->length = view->shape[1];
        batch->stride = view->strides[0];
        return true;
    }
    PyBuffer_Release(&batch->view);
    PyErr_SetString(PyExc_ValueError, "need rows of bytes that hold a header each");
    return false;
}

static void xor_block(void *out, const void *one, const void *other)
{
    uint64_t a[2], b[2];
    memcpy(a, one, BLOCK);
    memcpy(b, other, BLOCK);
    a[0] ^= b[0];
    a[1] ^= b[1];
    memcpy(out, a, BLOCK);
}

/* Copies what each tag covers to the end of its slot, so that all end in the same round. Sets
 * `leads` to the bytes before it, and returns the least of those, or -1 if a slice is too short. */
static Py_ssize_t gather(const Batch *batch, unsigned char *slots, Py_ssize_t *leads)
{
    Py_ssize_t least = batch->slice_bytes - batch->packet_bytes;
    for (Py_ssize_t row = 0; row < batch->rows; row++) {
        const unsigned char *ahead = row_of(batch, Py_MIN(row + PREFETCHED_ROWS, batch->rows - 1));
        __builtin_prefetch(ahead);
        __builtin_prefetch(ahead + batch->packet_bytes);
        const unsigned char *datagram = row_of(batch, row);
        Py_ssize_t size = *datagram == batch->slice_start ? batch->slice_bytes : batch->packet_bytes;
        if (size > batch->length)
            return -1;
        unsigned char *end = slots + (row + 1) * batch->slice_bytes;
        for (Py_ssize_t at = 0; at < size; at += BLOCK)
            memcpy(end - size + at, datagram + at, BLOCK);
        memset(end - size + batch->seal + INDEX_BYTES + COUNTER_BYTES, 0, TAG_BYTES);
        xor_block(end - BLOCK, end - BLOCK, batch->subkey);
        leads[row] = batch->slice_bytes - size;
        least = Py_MIN(least, leads[row]);
    }
    return least;
}

/* One round: the blocks at `at` in their slots, chained to `chain`, which is NULL in the first. */
static PyObject *encrypt_blocks(const Batch *batch, const unsigned char *slots,
                                const Py_ssize_t *leads, Py_ssize_t at, PyObject *chain)
{
    static const char zero[BLOCK];
    PyObject *blocks = PyBytes_FromStringAndSize(NULL, batch->rows * BLOCK);
    if (!blocks)
        return NULL;
    for (Py_ssize_t row = 0; row < batch->rows; row++) {
        const void *block = at < leads[row] ? (void *)zero : slots + row * batch->slice_bytes + at;
        const char *before = at > leads[row] ? PyBytes_AS_STRING(chain) + row * BLOCK : zero;
        xor_block(PyBytes_AS_STRING(blocks) + row * BLOCK, block, before);
    }
    Py_SETREF(blocks, PyObject_CallOneArg(batch->encrypt, blocks));
    if (blocks && !(PyBytes_Check(blocks) && PyBytes_GET_SIZE(blocks) == batch->rows * BLOCK)) {
        PyErr_SetString(PyExc_ValueError, "the cipher must return a block for each block");
        Py_CLEAR(blocks);
    }
    return blocks;
}

/* The CMAC of each row, as one block each. */
static PyObject *cmacs(const Batch *batch)
{
    PyObject *chain = NULL;
    unsigned char *slots = PyMem_Malloc((size_t)(batch->rows * batch->slice_bytes));
    Py_ssize_t *leads = PyMem_New(Py_ssize_t, (size_t)batch->rows), at;
    if (!slots || !leads) {
        PyErr_NoMemory();
    } else if ((at = gather(batch, slots, leads)) < 0) {
        PyErr_SetString(PyExc_ValueError, "a slice is shorter than its headers");
    } else {
        do
            Py_XSETREF(chain, encrypt_blocks(batch, slots, leads, at, chain));
        while (chain && (at += BLOCK) < batch->slice_bytes);
    }
    PyMem_Free(slots);
    PyMem_Free(leads);
    return chain;
}

static unsigned char *counter_of(const Batch *batch, Py_ssize_t row)
{
    return row_of(batch, row) + batch->seal + INDEX_BYTES;
}

static PyObject *seal(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *key, *packets;
    const char *index;
    Py_ssize_t index_bytes;
    unsigned long long first;
    Batch batch;
    if (!PyArg_ParseTuple(args, "O!Oy#K", &PyTuple_Type, &key, &packets, &index, &index_bytes,
                          &first))
        return NULL;
    if (index_bytes != INDEX_BYTES)
        return PyErr_Format(PyExc_ValueError, "an index has %d bytes", INDEX_BYTES);
    if (!acquire(&batch, key, packets, PyBUF_STRIDED))
        return NULL;

    for (Py_ssize_t row = 0; row < batch.rows; row++) {
        unsigned char *counter = counter_of(&batch, row);
        memcpy(counter - INDEX_BYTES, index, INDEX_BYTES);
        for (int i = 0; i < COUNTER_BYTES; i++)
            counter[i] = (unsigned char)((first + (size_t)row) >> 8 * (COUNTER_BYTES - 1 - i));
    }
    PyObject *tags = cmacs(&batch);
    for (Py_ssize_t row = 0; tags && row < batch.rows; row++)
        memcpy(counter_of(&batch, row) + COUNTER_BYTES, PyBytes_AS_STRING(tags) + row * BLOCK,
               TAG_BYTES);
    PyBuffer_Release(&batch.view);
    if (tags)
        Py_SETREF(tags, Py_NewRef(Py_None));
    return tags;
}

static PyObject *verify(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *key, *packets;
    Batch batch;
    if (!PyArg_ParseTuple(args, "O!O", &PyTuple_Type, &key, &packets)
        || !acquire(&batch, key, packets, PyBUF_STRIDED_RO))
        return NULL;

    PyObject *tags = cmacs(&batch);
    PyObject *verdicts = tags ? PyBytes_FromStringAndSize(NULL, batch.rows) : NULL;
    for (Py_ssize_t row = 0; verdicts && row < batch.rows; row++) {
        uint64_t given, right; /* one comparison, so its time tells nothing */
        memcpy(&given, counter_of(&batch, row) + COUNTER_BYTES, TAG_BYTES);
        memcpy(&right, PyBytes_AS_STRING(tags) + row * BLOCK, TAG_BYTES);
        PyBytes_AS_STRING(verdicts)[row] = given == right;
    }
    Py_XDECREF(tags);
    PyBuffer_Release(&batch.view);
    return verdicts;
}

static PyMethodDef methods[] = {
    {"seal", seal, METH_VARARGS, "Fill in each datagram's index, counter and tag."},
    {"verify", verify, METH_VARARGS, "A byte for each datagram: whether its tag is right."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "rrnc_net.protocol._seals",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__seals(void)
{
    return PyModuleDef_Init(&definition);
}
