/* The kernel: walks through the panels of one call, a vector of them at a time.
 *
 * Each of avx512.c, avx2.c and baseline.c includes this with its own LANES and SWEEP.
 */

#include "vector.h"
#include "panel.h"
#include "series.h"
#include "general.h"
#include "replay.h"
#include "probes.h"
#include "bare.h"
#include "outputs.h"
#include "flows.h"

/* The state before a member's first panel. The frame's inverse makes the lab-frame map 1 there. */
INLINE void begin(int mode, const Panels *p) {
    const Call *call = p->call;
    Moment start;
    frame_at(mode, p, p->start, &start);
    State frame = lab_frame(mode, &start, ZERO);
    Map map;
    for (int c = 0; c < columns_of(mode); c++) {
        State one = unit_state(mode, c);
        map.column[c] = (State){product(one.top, conjugate(frame.top)),
                                product(one.bottom, conjugate(frame.bottom))};
    }
    for (int i = 0; i < p->count; i++)
        if (p->index[i] == 0)
            store_lane(mode, &map, i,
                       call->carried.data + p->member[i] * 4 * columns_of(mode));
    for (int64_t index = 0; index < call->probes.shape[0]; index++) {
        Probe spare;
        const Probe *probe = probe_of(p, index, &spare);
        vec height = observed_in_lab(mode, probe, probe->state);
        if (probe_code(call, index, SEARCH) == PEAK_OF_MODULUS) height = magnitude(height);
        for (int i = 0; i < p->count; i++) {
            double *peak = peak_of(p, index, i);
            if (p->index[i] == 0)
                peak[HIGHEST] = peak[HEIGHT_THEN] = height[i], peak[WHEN] = p->start[i];
        }
    }
}

/* Carries each member's map across its panels, and sets `inner`. */
INLINE void join(int mode, Panels *p) {
    const int columns = columns_of(mode), last = p->nodes + 1;
    Map back, across, end, before;
    series_at(mode, p, 0, &end); /* the series runs from the middle */
    if (is_mixed(mode)) invert(&end, &back);
    else { /* The determinant is 1 only to the order of the inside, which must not be handed on. */
        const State *c = end.column;
        pair determinant = minus(product(c[0].top, c[1].bottom), product(c[1].top, c[0].bottom));
        pair scale = scaled(conjugate(determinant), 1.0 / squared(determinant));
        back.column[0] = (State){product(c[1].bottom, scale), product(negated(c[0].bottom), scale)};
        back.column[1] = (State){product(negated(c[1].top), scale), product(c[0].top, scale)};
    }
    series_at(mode, p, last, &end);
    for (int c = 0; c < columns; c++)
        across.column[c] = unframed(mode, p, applied(mode, &end, back.column[c]));

    /* Panels of one member follow each other. Those of different members take one step together. */
    const int together = p->index[0] == p->index[p->count - 1];
    const double *carried[LANES];
    vec lane = ZERO;
    EACH_LANE(i) carried[i] = p->call->carried.data + p->member[i] * 4 * columns, lane[i] = i;
    before = across;
    for (int first = 0; first < p->count; first += together ? LANES : 1) {
        const bits waiting = (bits)(lane >= splat(first));
        Map now;
        load_map(mode, carried, &now);
        for (int c = 0; c < columns; c++) {
            State *s = &before.column[c];
            *s = (State){chosen(waiting, now.column[c].top, s->top),
                         chosen(waiting, now.column[c].bottom, s->bottom)};
            now.column[c] = applied(mode, &across, now.column[c]);
        }
        for (int i = first; i < (together ? p->count : first + 1); i++)
            store_lane(mode, &now, i, p->call->carried.data + p->member[i] * 4 * columns);
    }
    for (int c = 0; c < columns; c++)
        p->inner.column[c] = applied(mode, &back, before.column[c]);
}

static void book_errors(const Panels *p) {
    const Call *call = p->call;
    vec action = p->action + p->level_action;
    vec share = smaller(END_ERROR * (p->tail / action + call->resolution), splat(1));
    vec handed_on = p->tail * share + p->remainder;
    vec excess = p->tail / (call->tail_limit + call->tail_floor * action);
    for (int i = 0; i < p->count; i++) {
        double *errors = call->errors.data + p->member[i] * ERROR_COLUMNS;
        errors[HANDED_ON] += handed_on[i];
        errors[ACTION] += action[i];
        errors[SQUARED_ACTION] += action[i] * action[i];
        errors[PANELS] += 1;
        if (p->tail[i] > errors[WITHIN]) errors[WITHIN] = p->tail[i];
        if (excess[i] > call->excess.data[p->index[i]]) call->excess.data[p->index[i]] = excess[i];
    }
}

/* How many of a member's output times are not later than `time`. `guess` is often the answer. */
static int64_t outputs_until(const Array *times, int64_t member, double time, int64_t guess) {
    const int64_t width = times->shape[1];
    const double *t = times->data + (width > 1 ? member : 0);
    int64_t low = 0, high = times->shape[0];
    if (guess > 0 && t[(guess - 1) * width] <= time) low = guess;
    for (int64_t step = 1; low + step <= high; step *= 2) {
        if (t[(low + step - 1) * width] <= time) low += step;
        else high = low + step - 1;
    }
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (t[middle * width] <= time) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* Each lane's output times, from `first` up to `end`. Their places in the arrays lie far apart, so
 * they are fetched while the series is summed. */
static void find_outputs(Panels *p, int64_t *first, int64_t *end) {
    const Call *call = p->call;
    for (int i = 0; i < p->count && call->times.data; i++) {
        if (i && p->alike) {
            first[i] = first[0], end[i] = end[0];
            continue;
        }
        if (!call->fresh || p->index[i] > 0)
            first[i] = outputs_until(&call->times, p->member[i], p->start[i], p->output_guess);
        end[i] = outputs_until(&call->times, p->member[i], p->stop[i], first[i]);
        p->output_guess = first[i];
    }
    const int64_t size = 4 * columns_of(call->mode), times = call->times.shape[0];
    for (int i = 0; i < p->count && p->member[i] < call->maps.shape[0]; i++)
        for (int64_t k = first[i] * size; k < end[i] * size && k < first[i] * size + 64; k += 8)
            __builtin_prefetch(call->maps.data + p->member[i] * times * size + k + 7, 1);
    const Array *noise = &call->output_phases, *values = &call->values;
    if (!p->alike || noise->shape[1] < 2 || first[0] == end[0]) return;
    for (int64_t probe = 0; probe < values->shape[0]; probe++)
        for (int i = 0; i < LANES && p->member[i] < values->shape[1]; i++)
            __builtin_prefetch(
                values->data + (probe * values->shape[1] + p->member[i]) * times + end[i] - 1, 1);
    for (int64_t row = first[0] - call->first_output; row < end[0] - call->first_output; row++)
        if (row >= 0 && row < noise->shape[0])
            __builtin_prefetch(noise->data + row * noise->shape[1] + p->member[LANES - 1]);
}

/* Fills up the lanes, and reads their panels and probes. */
static void load_panels(Panels *p) {
    const Call *call = p->call;
    const int64_t width = call->edges.shape[1];
    for (int i = p->count; i < LANES; i++)
        p->member[i] = p->member[i - 1], p->index[i] = p->index[i - 1];
    p->in_a_row = p->count == LANES && p->index[0] == p->index[LANES - 1]
                  && p->member[LANES - 1] - p->member[0] == LANES - 1;
    p->again = p->alike && p->alike_panel == p->index[0];
    p->alike = p->in_a_row && width == 1 && call->times.shape[1] <= 1 && call->table.shape[1] == 1;
    p->again &= p->alike, p->alike_panel = p->index[0];
    p->start = p->in_a_row ? gather(p, call->edges.data, p->index[0], width)
                           : gather_rows(p, call->edges.data, p->index, width);
    p->stop = p->in_a_row ? gather(p, call->edges.data, p->index[0] + 1, width)
                          : gather_rows(p, call->edges.data + width, p->index, width);
    p->half = 0.5 * (p->stop - p->start);
    if (call->probes.shape[2] > 1) keep_probes(p);
}

INLINE void solve_panels(int mode, Panels *p) {
    const Call *call = p->call;
    int64_t first[LANES] = {0}, end[LANES] = {0};
    load_panels(p);
    find_outputs(p, first, end);
    if (call->fresh && p->index[0] == 0) begin(mode, p);
    if (call->replays) read_record(mode, p);
    else {
        if (mode == GENERAL) sum_general_series(p);
        else if (p->nodes) sum_series(mode, p);
        else cross_bare(mode, p);
        join(mode, p);
        book_errors(p);
        if (p->record) keep_record(mode, p);
    }

    int64_t at[LANES];
    int wanted[LANES];
    for (int64_t round = 0; next_outputs(p, first, end, round, at, wanted); round++)
        record(mode, p, round, at, wanted);
    if (call->flow_table.data) follow_flows(p, first, end);
    for (int64_t index = 0; index < call->probes.shape[0]; index++) {
        const int searches = probe_code(call, index, SEARCH) != NO_PEAK;
        pair after = {ZERO, ZERO};
        if (searches || call->integrates || has_curve(call, index))
            follow_probe(mode, p, index, &after);
        for (int i = 0; i < p->count && call->history.data; i++) {
            double *row =
                call->history.data
                + 2 * (index * call->history.shape[1] + p->member[i]) * call->history.shape[2];
            for (int64_t t = first[i]; t < end[i]; t++)
                row[2 * t] = after.x[i], row[2 * t + 1] = after.y[i];
        }
    }
    p->count = 0;
    if (p->record) p->record += LANES * call->recorded.shape[1];
}

static void solve_unitary(Panels *p) { solve_panels(UNITARY, p); }
static void solve_lossy(Panels *p) { solve_panels(LOSSY, p); }
static void solve_bloch(Panels *p) { solve_panels(BLOCH, p); }
static void solve_general(Panels *p) { solve_panels(GENERAL, p); }

void SWEEP(const Call *call) {
    void (*const solvers[])(Panels *) = {solve_unitary, solve_lossy, solve_bloch, solve_general};
    void (*const solve)(Panels *) = solvers[call->mode];
    const int64_t panels = call->excess.shape[0], width = call->edges.shape[1];
    Panels p;
    p.call = call, p.count = 0, p.output_guess = 0, p.alike = 0, p.record = call->recorded.data;
    fold(&call->integration, &p.integration);
    if (call->probes.shape[2] == 1) keep_probes(&p);
    if (call->curves.data) prepare_curves(&p);
    const int short_cuts = may_be_bare(call);
    for (int64_t index = 0; index < panels; index++) {
        const double *edges = call->edges.data + index * width;
        if (!index || call->segment[index - 1] != call->segment[index]) {
            p.terms = call->acting + call->offsets[call->segment[index]];
            p.terms_end = call->acting + call->offsets[call->segment[index] + 1];
            p.nodes = short_cuts && is_bare(&p) ? 0 : (int)call->weights.shape[0];
            p.points = p.nodes ? call->points.data : ENDS;
        }
        for (int64_t member = 0; member < call->carried.shape[0]; member++) {
            /* Panels without width pad the members that need fewer. */
            const int64_t own = width > 1 ? member : 0;
            if (edges[own] == edges[width + own] && !(call->fresh && index == 0)) continue;
            p.member[p.count] = member, p.index[p.count] = index;
            if (++p.count == LANES) solve(&p);
        }
        /* The lanes of a vector share their terms. */
        if (p.count && (index + 1 == panels || call->segment[index + 1] != call->segment[index]))
            solve(&p);
    }
}
