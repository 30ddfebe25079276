/* Many datagrams in one system call, on Linux. udp/batches.py states the contract of both
 * functions, and holds their Python equivalents. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <errno.h>
#include <netinet/in.h>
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

/* Returns the bytes sent, or -1 with errno set if there were none. */
static Py_ssize_t drain(int fd, char *data, Py_ssize_t size, uint16_t length, Py_ssize_t step)
{
    struct mmsghdr messages[MESSAGES];
    struct iovec parts[MESSAGES];
    Control control = {{0}};
    struct cmsghdr *segment = (struct cmsghdr *)&control;
    segment->cmsg_level = IPPROTO_UDP;
    segment->cmsg_type = OPTION_SEGMENT;
    segment->cmsg_len = CMSG_LEN(sizeof length);
    memcpy(CMSG_DATA(segment), &length, sizeof length);

    Py_ssize_t done = 0;
    while (done < size) {
        int wanted = 0;
        for (Py_ssize_t at = done; at < size && wanted < MESSAGES; at += step, wanted++) {
            parts[wanted] = (struct iovec){data + at, (size_t)Py_MIN(step, size - at)};
            struct msghdr *header = &messages[wanted].msg_hdr;
            *header = (struct msghdr){.msg_iov = &parts[wanted], .msg_iovlen = 1};
            if (parts[wanted].iov_len > length) {
                header->msg_control = &control;
                header->msg_controllen = CMSG_SPACE(sizeof length);
            }
        }
        int sent = sendmmsg(fd, messages, (unsigned)wanted, MSG_DONTWAIT);
        if (sent < 0)
            return done ? done : -1;
        done = Py_MIN(size, done + sent * step);
        if (sent < wanted)
            break;
    }
    return done;
}

static PyObject *send_batch(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd;
    Py_buffer batch;
    Py_ssize_t length, segments;
    if (!PyArg_ParseTuple(args, "iy*nn", &fd, &batch, &length, &segments))
        return NULL;

    PyObject *result = NULL;
    if (length < 1 || length > UINT16_MAX || batch.len % length || segments < 1
        || segments > MAX_MESSAGE_BYTES / length) {
        PyErr_SetString(PyExc_ValueError, "need whole datagrams, and at most 64 KiB in a message");
    } else {
        Py_ssize_t sent;
        Py_BEGIN_ALLOW_THREADS
        sent = drain(fd, batch.buf, batch.len, (uint16_t)length, length * segments);
        Py_END_ALLOW_THREADS /* keeps errno */
        result = sent < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromSsize_t(sent / length);
    }
    PyBuffer_Release(&batch);
    return result;
}

static PyMethodDef methods[] = {
    {"receive", receive, METH_VARARGS, "Pack waiting datagrams into a buffer."},
    {"send", send_batch, METH_VARARGS, "Send datagrams of one length; return how many went."},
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
