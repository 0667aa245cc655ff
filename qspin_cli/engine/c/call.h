/* The arguments of one call of the kernel. engine/call.py says what each of them means. */
#ifndef QSPIN_CALL_H
#define QSPIN_CALL_H

#include <stdint.h>

/* The rows of the table, and their codes, as in engine/system.py. */
enum { UNITARY, LOSSY, BLOCH, GENERAL };
enum { SPLITTING, SPLITTING_REST, LEVEL_1, DAMPING, SLOW_RATE, RATE_GAP, FLOW, HEADER = FLOW + 4 };
enum {
    ROLE, ENVELOPE, CARRIER, AMPLITUDE_RE, AMPLITUDE_IM, FREQUENCY, PHASE, CHIRP, CENTER,
    ORIGIN, WIDTH, DRAG, FIRST, LAST, FIELDS
};
enum { ELSEWHERE, TONE, LEVEL, COUPLING, DECAY, RATE };
enum { FLAT, RAMP, GAUSSIAN, SECH, SAMPLED, INSTANT };
enum { NO_CARRIER, COSINE, ROTATING, MIXER };

/* The rows of a probe and the columns of the running totals, as in engine/call.py. */
enum {
    STATE, WEIGHT_0 = 4, WEIGHT_1, WEIGHT_RE, WEIGHT_IM, OFFSET, SEARCH, CURVE, SIGNED, COHERENT,
    PROBE_ROWS
};
enum { NO_PEAK, PEAK, PEAK_OF_MODULUS };
enum { HANDED_ON, WITHIN, ACTION, SQUARED_ACTION, PANELS, ERROR_COLUMNS };
enum { HIGHEST, WHEN, HEIGHT_THEN, INTEGRAL, PEAK_COLUMNS };
enum { SPLITS, TURNS, RELAXES, CHOSEN };
enum { FLOW_SIZE = 4, FLOW_HANDED_ON, FLOW_WITHIN, FLOW_COLUMNS };

/* The two factors of the estimate that engine/call.py explains. */
#define END_ERROR 100.0
#define FLOW_SLACK 10.0

enum { MOST_NODES = 24, MOST_POINTS = MOST_NODES + 2, POWERS = 12, SUM_COLUMNS = 5 };
enum { MOST_LANES = 8, RECORDED_BESIDE = 19 };

/* A C-contiguous array. `data` is null if it was left out. */
typedef struct {
    double *data;
    int64_t shape[5];
} Array;

/* In the shapes, "each" is an axis with an entry for each member, or one entry for all of them. */
typedef struct {
    int mode, fresh, integrates, replays;
    int64_t first_output;
    double series_limit, tail_limit, tail_floor, resolution, tie;

    Array points;        /* (node + 2) */
    Array weights;       /* (node) */
    Array barycentric;   /* (node + 2) */
    Array integration;   /* (node + 2, node) */
    Array tail;          /* (2, node) */
    Array finer;         /* (2·node, node + 2) */
    Array zoom;          /* (node + 2, node + 2, POWERS) */

    Array table;         /* (HEADER + FIELDS·term, each) */
    Array edges;         /* (panel + 1, each) */
    const int64_t *segment; /* (panel) */
    const int64_t *offsets; /* (segment + 1) */
    const int64_t *acting;  /* (offsets[-1]) */
    Array envelopes;     /* (slot, panel, node, each, 2), optional */
    Array phases;        /* (panel, node or 1, each), optional */
    Array dissipators;   /* (dissipator, 4, 4, each), in the GENERAL mode */
    Array baths;         /* (bath, 16, node, panel, each), optional in the GENERAL mode */
    Array times;         /* (time, each) */
    Array output_phases; /* (time from first_output on, each), optional */
    Array probes;        /* (probe, PROBE_ROWS, each) */
    Array ideal;         /* (time, 2, column, 2), optional */
    Array flow_table;    /* (flow, CHOSEN + term + bath), optional */

    Array carried;       /* (member, 2, column, 2) */
    Array errors;        /* (member, ERROR_COLUMNS) */
    Array peaks;         /* (probe, member, PEAK_COLUMNS) */
    Array excess;        /* (panel) */
    Array maps;          /* (first members, time, 2, column, 2), optional */
    Array values;        /* (probe, first members, time), optional */
    Array moments;       /* (time, probe, 3), optional */
    Array sums;          /* (time, SUM_COLUMNS), optional */
    Array curves;        /* (probe, group, panel, 2·node), optional */
    Array history;       /* (probe, member, time, 2), optional */
    Array flow_totals;   /* (member, flow, FLOW_COLUMNS), with `flow_table` */
    Array flows;         /* (member, time, flow, 4), likewise */
    Array recorded;      /* ((member + MOST_LANES)·panel, 4·(node + 2) + RECORDED_BESIDE), optional */
} Call;

#if defined(__x86_64__)
void sweep_avx512(const Call *call);
void sweep_avx2(const Call *call);
#endif
void sweep_baseline(const Call *call);

#endif
