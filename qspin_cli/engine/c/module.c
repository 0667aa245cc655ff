/* The Python module: checks the arrays of a call, and runs it on the chosen instruction set. */
#include <pyconfig.h>
#ifndef Py_GIL_DISABLED /* a free-threaded Python has no stable ABI */
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>
#include <string.h>

#include "call.h"

typedef struct {
    const char *name;
    void (*sweep)(const Call *);
} Variant;

/* Those that this processor can run, fastest first. Returns how many there are. */
static int find_variants(Variant *found) {
    int count = 0;
#if defined(__x86_64__)
    const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")
        && __builtin_cpu_supports("avx512vl"))
        found[count++] = (Variant){"avx512", sweep_avx512};
    if (avx2) found[count++] = (Variant){"avx2", sweep_avx2};
#endif
#if defined(__aarch64__)
    found[count++] = (Variant){"neon", sweep_baseline};
#else
    found[count++] = (Variant){"baseline", sweep_baseline};
#endif
    return count;
}

enum { ARRAYS = 34 };
enum { WRITTEN = 1, OPTIONAL = 2, WHOLE_NUMBERS = 4 };

/* In an expected shape: any length; one or the number of members; at most that number. */
enum { ANY = -1, EACH = -2, SOME = -3 };

typedef struct {
    PyObject *objects;
    Py_buffer views[ARRAYS];
    int next, held, failed;
    int64_t members;
} Reader;

static void require(Reader *reader, int condition, const char *name, const char *fault) {
    if (!condition && !reader->failed) {
        PyErr_Format(PyExc_ValueError, "kernel: %s %s", name, fault);
        reader->failed = 1;
    }
}

/* The next array of the call. After a failure, it and all later ones are empty. */
static Array take(Reader *reader, const char *name, int flags, int axes, const int64_t *shape) {
    Array array = {0};
    if (reader->failed) return array;
    PyObject *object = PyTuple_GetItem(reader->objects, reader->next++);
    if (object == Py_None && flags & OPTIONAL) return array;
    Py_buffer *view = &reader->views[reader->held];
    int wanted = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (flags & WRITTEN ? PyBUF_WRITABLE : 0);
    if (!object || PyObject_GetBuffer(object, view, wanted) < 0) {
        reader->failed = 1;
        return array;
    }
    reader->held++;
    const char *types = flags & WHOLE_NUMBERS ? "lq" : "d";
    require(reader,
            view->itemsize == 8 && strlen(view->format) == 1 && strchr(types, view->format[0])
                && (uintptr_t)view->buf % 8 == 0,
            name, "has the wrong type");
    require(reader, view->ndim == axes, name, "has the wrong number of axes");
    for (int axis = 0; axis < axes && !reader->failed; axis++) {
        int64_t length = array.shape[axis] = view->shape[axis], expected = shape[axis];
        require(reader,
                expected == EACH   ? length == 1 || length == reader->members
                : expected == SOME ? length <= reader->members
                                   : expected == ANY || length == expected,
                name, "has the wrong shape");
    }
    if (reader->failed) return (Array){0};
    array.data = view->len ? view->buf : NULL;
    return array;
}

#define TAKE(name, flags, ...)                                                                     \
    take(r, #name, flags, sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t),                      \
         (int64_t[]){__VA_ARGS__})

/* That every index leads to a segment, a term, a slot and a dissipator that exists. */
static void check_indices(Reader *r, const Call *c, int64_t segments, int64_t acting) {
    const int64_t terms = (c->table.shape[0] - HEADER) / FIELDS;
    for (int64_t panel = 0; panel < c->excess.shape[0] && !r->failed; panel++) {
        const int64_t segment = c->segment[panel];
        if (panel && segment == c->segment[panel - 1]) continue;
        require(r, 0 <= segment && segment < segments, "segment", "is out of range");
        if (r->failed) return;
        int64_t first = c->offsets[segment], end = c->offsets[segment + 1], slots = 0;
        require(r, 0 <= first && first <= end && end <= acting, "offsets", "is out of range");
        for (; first < end && !r->failed; first++) {
            const int64_t term = c->acting[first];
            require(r, 0 <= term && term < terms, "acting", "is out of range");
            if (r->failed) return;
            const int64_t width = c->table.shape[1];
            const double *fields = c->table.data + (HEADER + FIELDS * term) * width;
            const double role = fields[ROLE * width];
            slots += fields[ENVELOPE * width] == SAMPLED;
            require(r, role >= 0 && role < RATE + c->dissipators.shape[0], "dissipators",
                    "has none for a term's role");
        }
        require(r, slots <= c->envelopes.shape[0], "envelopes", "has too few slots");
    }
}

static void read_arrays(Reader *r, Call *c) {
    require(r, c->mode >= UNITARY && c->mode <= GENERAL, "mode", "is not known");
    require(r, c->first_output >= 0, "first_output", "is negative");
    const int64_t columns = c->mode >= BLOCH ? 4 : 2;
    c->weights = TAKE(weights, 0, ANY);
    const int64_t nodes = c->weights.shape[0], points = nodes + 2;
    require(r, nodes > 0 && nodes <= MOST_NODES && nodes % 8 == 0, "weights",
            "must be 8, 16 or 24");
    c->points = TAKE(points, 0, points);
    c->barycentric = TAKE(barycentric, 0, points);
    c->integration = TAKE(integration, 0, points, nodes);
    c->tail = TAKE(tail, 0, 2, nodes);
    c->finer = TAKE(finer, 0, 2 * nodes, points);
    c->zoom = TAKE(zoom, 0, points, points, POWERS);

    c->carried = TAKE(carried, WRITTEN, ANY, 2, columns, 2);
    const int64_t members = r->members = c->carried.shape[0];
    c->excess = TAKE(excess, WRITTEN, ANY);
    const int64_t panels = c->excess.shape[0];
    c->table = TAKE(table, 0, ANY, EACH);
    require(r, c->table.shape[0] >= HEADER, "table", "lacks its header");
    c->edges = TAKE(edges, 0, panels + 1, EACH);
    Array segment = TAKE(segment, WHOLE_NUMBERS, panels);
    Array offsets = TAKE(offsets, WHOLE_NUMBERS, ANY), acting = TAKE(acting, WHOLE_NUMBERS, ANY);
    static const int64_t none[1];
    c->segment = (const int64_t *)segment.data, c->offsets = (const int64_t *)offsets.data;
    c->acting = acting.data ? (const int64_t *)acting.data : none;
    c->envelopes = TAKE(envelopes, OPTIONAL, ANY, panels, nodes, EACH, 2);
    c->phases = TAKE(phases, OPTIONAL, panels, ANY, EACH);
    require(r, !c->phases.shape[0] || c->phases.shape[1] == nodes || c->phases.shape[1] == 1,
            "phases", "has the wrong shape");
    c->dissipators = TAKE(dissipators, OPTIONAL, ANY, 4, 4, EACH);
    require(r, (c->mode == GENERAL) == (c->dissipators.shape[0] > 0), "dissipators",
            "belong to the GENERAL mode, which needs one at least");
    c->baths = TAKE(baths, OPTIONAL, ANY, 16, nodes, panels, EACH);
    require(r, c->mode == GENERAL || !c->baths.data, "baths", "belong to the GENERAL mode");
    c->times = TAKE(times, 0, ANY, EACH);
    const int64_t times = c->times.shape[0];
    c->output_phases = TAKE(output_phases, OPTIONAL, ANY, EACH);
    c->probes = TAKE(probes, 0, ANY, PROBE_ROWS, EACH);
    const int64_t probes = c->probes.shape[0];
    c->ideal = TAKE(ideal, OPTIONAL, times, 2, columns, 2);
    c->flow_table = TAKE(flow_table, OPTIONAL, ANY, ANY);
    const int64_t flows = c->flow_table.shape[0], unless_flows = flows ? 0 : OPTIONAL;
    const int64_t flags = CHOSEN + (c->table.shape[0] - HEADER) / FIELDS + c->baths.shape[0];
    require(r, !flows || (c->flow_table.shape[1] >= flags && c->mode != LOSSY && !c->replays),
            "flow_table", "needs a flag for each term and bath, no decay and no replay");

    c->errors = TAKE(errors, WRITTEN, members, ERROR_COLUMNS);
    c->peaks = TAKE(peaks, WRITTEN, probes, members, PEAK_COLUMNS);
    c->maps = TAKE(maps, WRITTEN | OPTIONAL, SOME, times, 2, columns, 2);
    c->values = TAKE(values, WRITTEN | OPTIONAL, probes, SOME, times);
    c->moments = TAKE(moments, WRITTEN | OPTIONAL, times, probes, 3);
    c->sums = TAKE(sums, WRITTEN | OPTIONAL, times, SUM_COLUMNS);
    c->curves = TAKE(curves, WRITTEN | OPTIONAL, probes, ANY, panels, 2 * nodes);
    require(r, !c->curves.data || members % c->curves.shape[1] == 0, "curves", "has uneven groups");
    c->history = TAKE(history, WRITTEN | OPTIONAL, probes, members, times, 2);
    c->flow_totals = TAKE(flow_totals, WRITTEN | unless_flows, members, flows, FLOW_COLUMNS);
    c->flows = TAKE(flows, WRITTEN | unless_flows, members, times, flows, 4);
    c->recorded = TAKE(recorded, WRITTEN | OPTIONAL, (members + MOST_LANES) * panels,
                       4 * points + RECORDED_BESIDE);
    require(r, !c->replays || (c->recorded.data && !times), "a replay",
            "needs a record and no times");
    if (members) check_indices(r, c, offsets.shape[0] - 1, acting.shape[0]);
}

static PyObject *sweep(PyObject *module, PyObject *arguments) {
    (void)module;
    Call call = {0};
    Reader reader;
    const char *name;
    long long first_output;
    if (!PyArg_ParseTuple(arguments, "s(ipppLddddd)O!", &name, &call.mode, &call.fresh,
                          &call.integrates, &call.replays, &first_output, &call.series_limit,
                          &call.tail_limit, &call.tail_floor, &call.resolution, &call.tie,
                          &PyTuple_Type, &reader.objects))
        return NULL;
    call.first_output = first_output;
    reader.next = reader.held = reader.failed = 0, reader.members = 0;
    Variant variants[3];
    int chosen = find_variants(variants) - 1;
    while (chosen >= 0 && strcmp(variants[chosen].name, name)) chosen--;
    require(&reader, chosen >= 0, name, "cannot run on this processor");
    require(&reader, PyTuple_Size(reader.objects) == ARRAYS, "a call", "has 34 arrays");
    read_arrays(&reader, &call);
    if (!reader.failed && reader.members) {
        Py_BEGIN_ALLOW_THREADS variants[chosen].sweep(&call);
        Py_END_ALLOW_THREADS
    }
    while (reader.held) PyBuffer_Release(&reader.views[--reader.held]);
    return reader.failed ? NULL : Py_NewRef(Py_None);
}

static PyObject *variants(PyObject *module, PyObject *unused) {
    (void)module, (void)unused;
    Variant found[3];
    const int count = find_variants(found);
    const char *format = count == 3 ? "(sss)" : count == 2 ? "(ss)" : "(s)";
    return Py_BuildValue(format, found[0].name, found[count > 1].name, found[count - 1].name);
}

static PyMethodDef methods[] = {
    {"sweep", sweep, METH_VARARGS, "sweep(variant, settings, arrays): see engine/call.py."},
    {"variants", variants, METH_NOARGS,
     "The instruction sets that this processor has, fastest first."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED}, /* the module has no state */
#endif
    {0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_compiled", "The compiled kernel.", 0, methods, slots, NULL, NULL, NULL,
};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
