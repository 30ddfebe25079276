/* Many datagrams in one system call, on Linux. udp/batches.py states the contract of these
 * functions, and holds their Python equivalents. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <errno.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>

/* Older C libraries lack UDP_SEGMENT and UDP_GRO. */
enum { OPTION_SEGMENT = 103, OPTION_GRO = 104 };
enum { MESSAGES = 64, LARGE_MESSAGE_BYTES = 16384, MAX_MESSAGE_BYTES = 65536 };

typedef union {
    char bytes[CMSG_SPACE(sizeof(int))];
    size_t alignment;
} Control;

/* What one call of receive() has packed into the buffer so far. */
typedef struct {
    char *end;
    Py_ssize_t longest;
    PyObject *runs;           /* finished runs */
    Py_ssize_t length, count; /* the run that is still growing */
    Py_ssize_t empty, oversized, spent;
} Packing;

static int finish_run(Packing *packing)
{
    if (packing->count == 0)
        return 0;
    PyObject *run = Py_BuildValue("nn", packing->length, packing->count);
    int status = run ? PyList_Append(packing->runs, run) : -1;
    Py_XDECREF(run);
    packing->count = 0;
    return status;
}

/* `data` never lies before `end`, so the move stays inside what the kernel was given. */
static int pack(Packing *packing, const char *data, Py_ssize_t length, Py_ssize_t count)
{
    packing->spent += count * Py_MAX(length, packing->longest);
    if (length > packing->longest) {
        packing->oversized += count;
        return 0;
    }
    if (length != packing->length && finish_run(packing) < 0)
        return -1;
    if (data != packing->end)
        memmove(packing->end, data, (size_t)(length * count));
    packing->end += length * count;
    packing->length = length;
    packing->count += count;
    return 0;
}

static Py_ssize_t stride_of(struct msghdr *header, Py_ssize_t size)
{
    struct cmsghdr *control = CMSG_FIRSTHDR(header);
    int stride = 0;
    if (control && control->cmsg_level == IPPROTO_UDP && control->cmsg_type == OPTION_GRO)
        memcpy(&stride, CMSG_DATA(control), sizeof stride);
    return stride > 0 && stride < size ? stride : size;
}

static int pack_message(Packing *packing, struct mmsghdr *message)
{
    const char *data = message->msg_hdr.msg_iov->iov_base;
    Py_ssize_t size = message->msg_len;
    if (message->msg_hdr.msg_flags & MSG_TRUNC) {
        packing->oversized++;
        packing->spent += size;
        return 0;
    }
    if (size == 0) {
        packing->empty++;
        packing->spent += packing->longest;
        return 0;
    }
    Py_ssize_t stride = stride_of(&message->msg_hdr, size), tail = size % stride;
    if (pack(packing, data, stride, size / stride) < 0)
        return -1;
    return tail ? pack(packing, data + size - tail, tail, 1) : 0;
}

/* Returns the errno that ended the reading, 0 if the budget did, or -1 with an exception set. */
static int fill(Packing *packing, int fd, Py_ssize_t capacity, Py_ssize_t slot, Py_ssize_t budget)
{
    struct mmsghdr messages[MESSAGES];
    struct iovec slots[MESSAGES];
    Control controls[MESSAGES];
    /* A message that is read alone lands in its place. For a large one, that saves more than the
     * system call costs. */
    int most = slot > LARGE_MESSAGE_BYTES ? 1 : MESSAGES;

    /* No more is packed than is spent, and budget <= capacity, so every slot is in bounds. */
    while (packing->spent < budget && packing->spent + slot <= capacity) {
        int wanted = (int)Py_MAX(1, Py_MIN(most, (budget - packing->spent) / slot));
        for (int i = 0; i < wanted; i++) {
            slots[i] = (struct iovec){packing->end + i * slot, (size_t)slot};
            messages[i].msg_hdr = (struct msghdr){
                .msg_iov = &slots[i],
                .msg_iovlen = 1,
                .msg_control = &controls[i],
                .msg_controllen = sizeof controls[i],
            };
        }
        int received, error;
        Py_BEGIN_ALLOW_THREADS
        received = recvmmsg(fd, messages, (unsigned)wanted, MSG_DONTWAIT, NULL);
        error = errno;
        Py_END_ALLOW_THREADS
        if (received < 0)
            return error;
        for (int i = 0; i < received; i++)
            if (pack_message(packing, &messages[i]) < 0)
                return -1;
        if (received < wanted)
            return EAGAIN;
        most = messages[received - 1].msg_len > LARGE_MESSAGE_BYTES ? 1 : MESSAGES;
    }
    return 0;
}

static PyObject *receive(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd;
    Py_buffer buffer;
    Py_ssize_t slot, longest, budget;
    if (!PyArg_ParseTuple(args, "iw*nnn", &fd, &buffer, &slot, &longest, &budget))
        return NULL;

    PyObject *result = NULL;
    Packing packing = {.end = buffer.buf, .longest = longest};
    if (longest < 1 || longest > slot || slot > MAX_MESSAGE_BYTES || slot > buffer.len
        || budget < 1 || budget > buffer.len) {
        PyErr_SetString(PyExc_ValueError, "the slot and the budget must fit the buffer");
    } else if ((packing.runs = PyList_New(0))) {
        int error = fill(&packing, fd, buffer.len, slot, budget);
        if (error >= 0 && finish_run(&packing) == 0)
            result = Py_BuildValue("Onnni", packing.runs, packing.empty, packing.oversized,
                                   packing.spent, error);
        Py_DECREF(packing.runs);
    }
    PyBuffer_Release(&buffer);
    return result;
}

/* Datagrams of one length. They lie one after another at `data`, or else in two `pieces` each. */
typedef struct {
    Py_ssize_t count, length, segments;
    char *data;
    struct iovec *pieces;
} Datagrams;

/* Returns how many were sent, or -1 with errno set if there were none. */
static Py_ssize_t drain(int fd, const Datagrams *all)
{
    struct mmsghdr messages[MESSAGES];
    struct iovec wholes[MESSAGES];
    const uint16_t length = (uint16_t)all->length;
    Control control = {{0}};
    struct cmsghdr *segment = (struct cmsghdr *)&control;
    segment->cmsg_level = IPPROTO_UDP;
    segment->cmsg_type = OPTION_SEGMENT;
    segment->cmsg_len = CMSG_LEN(sizeof length);
    memcpy(CMSG_DATA(segment), &length, sizeof length);

    Py_ssize_t done = 0;
    while (done < all->count) {
        int wanted = 0;
        for (Py_ssize_t at = done; at < all->count && wanted < MESSAGES; at += all->segments) {
            const size_t count = (size_t)Py_MIN(all->segments, all->count - at);
            struct msghdr *header = &messages[wanted].msg_hdr;
            if (all->pieces) {
                *header = (struct msghdr){.msg_iov = all->pieces + 2 * at, .msg_iovlen = 2 * count};
            } else {
                wholes[wanted] = (struct iovec){all->data + at * length, count * length};
                *header = (struct msghdr){.msg_iov = &wholes[wanted], .msg_iovlen = 1};
            }
            if (count > 1) {
                header->msg_control = &control;
                header->msg_controllen = CMSG_SPACE(sizeof length);
            }
            wanted++;
        }
        int sent = sendmmsg(fd, messages, (unsigned)wanted, MSG_DONTWAIT);
        if (sent < 0)
            return done ? done : -1;
        done = Py_MIN(all->count, done + sent * all->segments);
        if (sent < wanted)
            break;
    }
    return done;
}

static PyObject *refuse_sizes(void)
{
    PyErr_SetString(PyExc_ValueError, "need whole datagrams, and at most 64 KiB in a message");
    return NULL;
}

static PyObject *send_all(int fd, const Datagrams *all)
{
    if (all->length < 1 || all->length > UINT16_MAX || all->segments < 1
        || all->segments > MAX_MESSAGE_BYTES / all->length)
        return refuse_sizes();
    Py_ssize_t sent;
    Py_BEGIN_ALLOW_THREADS
    sent = drain(fd, all);
    Py_END_ALLOW_THREADS /* keeps errno */
    return sent < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromSsize_t(sent);
}

static PyObject *send_batch(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd;
    Py_buffer batch;
    Py_ssize_t length, segments;
    if (!PyArg_ParseTuple(args, "iy*nn", &fd, &batch, &length, &segments))
        return NULL;
    PyObject *result = length < 1 || batch.len % length
        ? refuse_sizes()
        : send_all(fd, &(Datagrams){batch.len / length, length, segments, batch.buf, NULL});
    PyBuffer_Release(&batch);
    return result;
}

/* Where the tails begin in each row of a block. */
typedef struct {
    Py_ssize_t first, step, count;
} Starts;

/* Pairs the block's tails with the next of the `heads`. False if there are too few of those, or if
 * the tails differ from the earlier ones. */
static bool add_block(Datagrams *all, const Py_buffer *heads, const Py_buffer *block, Starts starts)
{
    if (block->ndim != 2 || block->itemsize != 1 || block->strides[1] != 1)
        return false;
    const Py_ssize_t head_bytes = heads->shape[1];
    const Py_ssize_t tail_bytes = block->shape[1] - starts.first - (starts.count - 1) * starts.step;
    if (tail_bytes < 0 || tail_bytes > UINT16_MAX
        || (all->count && all->length != head_bytes + tail_bytes))
        return false;
    all->length = head_bytes + tail_bytes;
    for (Py_ssize_t row = 0; row < block->shape[0]; row++) {
        char *first = (char *)block->buf + row * block->strides[0] + starts.first;
        for (Py_ssize_t i = 0; i < starts.count; i++, all->count++) {
            if (all->count == heads->shape[0])
                return false;
            struct iovec *pair = all->pieces + 2 * all->count;
            pair[0] = (struct iovec){(char *)heads->buf + all->count * head_bytes, (size_t)head_bytes};
            pair[1] = (struct iovec){first + i * starts.step, (size_t)tail_bytes};
        }
    }
    return true;
}

static PyObject *send_pieces(int fd, const Py_buffer *heads, PyObject *blocks, Starts starts,
                             Py_ssize_t segments)
{
    if (heads->ndim != 2 || heads->itemsize != 1 || heads->shape[1] < 1 || starts.count < 1
        || (size_t)(starts.first | starts.step | starts.count) > INT16_MAX)
        return refuse_sizes();
    const Py_ssize_t size = PyTuple_GET_SIZE(blocks);
    Datagrams all = {.segments = segments};
    all.pieces = PyMem_Calloc((size_t)heads->shape[0], 2 * sizeof *all.pieces);
    Py_buffer *views = PyMem_Calloc((size_t)size, sizeof *views);
    if (!all.pieces || !views)
        PyErr_NoMemory();
    Py_ssize_t held = 0;
    while (held < size && !PyErr_Occurred()
           && PyObject_GetBuffer(PyTuple_GET_ITEM(blocks, held), &views[held], PyBUF_STRIDES) == 0)
        if (!add_block(&all, heads, &views[held++], starts))
            refuse_sizes();
    PyObject *result = NULL;
    if (!PyErr_Occurred())
        result = all.count < heads->shape[0] ? refuse_sizes() : send_all(fd, &all);
    while (held)
        PyBuffer_Release(&views[--held]);
    PyMem_Free(views);
    PyMem_Free(all.pieces);
    return result;
}

static PyObject *send_scattered(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd;
    PyObject *given_heads, *given_blocks, *result = NULL;
    Starts starts;
    Py_ssize_t segments;
    Py_buffer heads;
    if (!PyArg_ParseTuple(args, "iOOnnnn", &fd, &given_heads, &given_blocks, &starts.first,
                          &starts.step, &starts.count, &segments)
        || PyObject_GetBuffer(given_heads, &heads, PyBUF_C_CONTIGUOUS) < 0)
        return NULL;
    PyObject *blocks = PySequence_Tuple(given_blocks); /* a list could change meanwhile */
    if (blocks)
        result = send_pieces(fd, &heads, blocks, starts, segments);
    Py_XDECREF(blocks);
    PyBuffer_Release(&heads);
    return result;
}

static PyMethodDef methods[] = {
    {"receive", receive, METH_VARARGS, "Pack waiting datagrams into a buffer."},
    {"send", send_batch, METH_VARARGS, "Send datagrams of one length; return how many went."},
    {"send_scattered", send_scattered, METH_VARARGS, "Likewise, from a head and a tail each."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "rrnc_net.daemon._mmsg",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__mmsg(void)
{
    return PyModuleDef_Init(&definition);
}
