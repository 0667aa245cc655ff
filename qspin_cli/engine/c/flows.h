/* Integrates the flows of energy, ∫Tr(H_a·A_b[ρ])dt, through a vector of panels.
 *
 * The integrand is a *row*: the weights of ρ00, ρ11, Re ρ01 and Im ρ01, held as a `State`.
 * engine/numpy_kernel/flows.py states the same in NumPy, with the equations.
 */

/* H11 − H22, nothing, 2·Re H12 and 2·Im H12 on the nodes; or else a row there. */
typedef struct {
    vec entry[4][MOST_NODES];
} OnNodes;

/* The part of H that a flow names, or without a flow all that drives the state. Returns its size. */
static vec sample_hamiltonian(const Panels *p, const double *flow, OnNodes *H) {
    pair level[MOST_NODES], coupling[MOST_NODES];
    vec splitting = !flow || flow[SPLITS] ? parameter(p, SPLITTING) : ZERO, size = ZERO;
    for (int j = 0; j < p->nodes; j++)
        level[j] = (pair){splitting, ZERO}, coupling[j] = (pair){ZERO, ZERO};
    for (const int64_t *term = p->terms; term < p->terms_end; term++) {
        const int role = role_of(p, term);
        if (flow ? flow[CHOSEN + *term] != 0 : role >= TONE && role <= COUPLING)
            add_term(p, term, splat(role == COUPLING ? 2 : 1), role == COUPLING ? coupling : level);
    }
    for (int j = 0; j < p->nodes; j++) {
        H->entry[0][j] = level[j].x, H->entry[2][j] = coupling[j].x, H->entry[3][j] = coupling[j].y;
        size = larger(size, magnitude(level[j].x) + magnitude(coupling[j].x) + magnitude(coupling[j].y));
    }
    return size;
}

/* Adds what entry `e` of a dissipator does to the energy. What ρ00 gains, ρ11 loses. */
INLINE void add_entry(const Panels *p, int e, vec factor, const vec *values, const OnNodes *H,
                      OnNodes *row) {
    if (e / 4 == 1 || !any((bits)(factor != 0))) return;
    for (int j = 0; j < p->nodes; j++)
        row->entry[e % 4][j] += factor * (values ? values[j] : p->half) * H->entry[e / 4][j];
}

/* Adds the loss that a flow goes through, times half the width. */
static void add_dissipated(const Panels *p, const double *flow, const OnNodes *H, OnNodes *row) {
    const Call *call = p->call;
    const double *baths = flow + CHOSEN + (call->table.shape[0] - HEADER) / FIELDS;
    vec values[MOST_NODES];
    for (int64_t bath = 0; bath < call->baths.shape[0]; bath++)
        for (int e = 0; e < 16 && baths[bath]; e += e == 3 ? 5 : 1) {
            sample_bath(p, bath, e, values);
            add_entry(p, e, splat(1), values, H, row);
        }
    if (!flow[RELAXES]) return;
    if (call->mode == BLOCH) {
        for (int e = 0; e < 2; e++) {
            add_entry(p, e, parameter(p, FLOW + e), NULL, H, row);
            add_entry(p, 10 + 5 * e, -parameter(p, DAMPING), NULL, H, row);
        }
        return;
    }
    for (int e = 0; e < 16; e++) add_entry(p, e, dissipator(p, 0, e), NULL, H, row);
    for (const int64_t *term = p->terms; term < p->terms_end; term++) {
        if (role_of(p, term) < RATE) continue;
        sample_rate(p, term, values);
        for (int e = 0; e < 16; e++)
            add_entry(p, e, dissipator(p, role_of(p, term) - RATE, e), values, H, row);
    }
}

/* The row of Tr(H_a·(−i)[H, ρ]), times half the width. */
INLINE void commute(const Panels *p, const OnNodes *part, const OnNodes *whole, OnNodes *row) {
    const vec(*a)[MOST_NODES] = part->entry, (*b)[MOST_NODES] = whole->entry;
    for (int j = 0; j < p->nodes; j++) {
        row->entry[0][j] = 0.5 * p->half * (a[3][j] * b[2][j] - a[2][j] * b[3][j]);
        row->entry[1][j] = -row->entry[0][j];
        row->entry[2][j] = p->half * (a[0][j] * b[3][j] - a[3][j] * b[0][j]);
        row->entry[3][j] = p->half * (a[2][j] * b[0][j] - a[0][j] * b[2][j]);
    }
}

INLINE vec dot(pair a, pair b) { return a.x * b.x + a.y * b.y; }

/* The row that gives the same quantity from the state before a map. Under U its trace is 0. */
INLINE State pulled_back(int mode, const Map *map, State row) {
    const State *c = map->column;
    if (is_mixed(mode)) {
        vec r[4];
        for (int k = 0; k < 4; k++) r[k] = dot(row.top, c[k].top) + dot(row.bottom, c[k].bottom);
        return (State){{r[0], r[1]}, {r[2], r[3]}};
    }
    const pair q = scaled(row.bottom, splat(0.5)); /* W = [[top.x, q], [conj q, −top.x]] */
    const pair a = plus_scaled(product(q, c[0].bottom), c[0].top, row.top.x);
    const pair b = plus_scaled(product(conjugate(q), c[0].top), c[0].bottom, -row.top.x);
    const vec diagonal = dot(a, c[0].top) + dot(b, c[0].bottom);
    const pair across = plus(product(conjugate(a), c[1].top), product(conjugate(b), c[1].bottom));
    return (State){{diagonal, -diagonal}, plus(across, across)};
}

INLINE vec size_of(State row) {
    return larger(magnitude(row.top.x), magnitude(row.top.y)) + 0.5 * rough_modulus(row.bottom);
}

/* A row at node j in the lab frame, as one for the state from which the series starts. */
INLINE State from_the_middle(int mode, const Panels *p, int j, pair turn, State row) {
    row.bottom = product(row.bottom, turn);
    if (mode == BLOCH) {
        const Link e = p->relaxation[j + 1];
        row = (State){{dot(row.top, e.x), dot(row.top, e.y)}, scaled(row.bottom, p->damping[j + 1])};
    }
    Map local;
    series_at(mode, p, j + 1, &local);
    return pulled_back(mode, &local, row);
}

/* A flow since the panel's start, as a row for the run's initial state. `integral` is its part from
 * the nodes. Where the BLOCH mode idles under a `still` splitting, it has a closed form instead. */
INLINE State flowed(int mode, const Panels *p, State integral, vec still, vec elapsed) {
    if (mode == BLOCH && any((bits)(still != 0))) {
        const Link e = relaxed(p, elapsed);
        integral.top = plus_scaled(integral.top, (pair){-e.x.y, e.y.x}, still);
    }
    return pulled_back(mode, &p->inner, integral);
}

/* Adds the panels to a flow's totals, and returns those before each. */
INLINE State book_flow(const Panels *p, int64_t index, State gain, vec size, vec action, vec tail) {
    const Call *call = p->call;
    const vec share = smaller(END_ERROR * (tail / action + call->resolution), splat(1));
    const vec handed_on = tail * share + (p->remainder + 4 * call->tail_floor) * action;
    const vec excess = tail / (FLOW_SLACK * (call->tail_limit * size + call->tail_floor * action));
    const vec gains[4] = {gain.top.x, gain.top.y, gain.bottom.x, gain.bottom.y};
    vec before[4] = {ZERO, ZERO, ZERO, ZERO};
    for (int i = 0; i < p->count; i++) {
        double *totals = call->flow_totals.data
                         + (p->member[i] * call->flow_table.shape[0] + index) * FLOW_COLUMNS;
        for (int k = 0; k < 4; k++) {
            before[k][i] = totals[k], totals[k] += gains[k][i];
            const double reach = size[i] + fabs(totals[k]);
            if (reach > totals[FLOW_SIZE]) totals[FLOW_SIZE] = reach;
        }
        totals[FLOW_HANDED_ON] += handed_on[i];
        if (tail[i] > totals[FLOW_WITHIN]) totals[FLOW_WITHIN] = tail[i];
        if (excess[i] > call->excess.data[p->index[i]]) call->excess.data[p->index[i]] = excess[i];
    }
    return (State){{before[0], before[1]}, {before[2], before[3]}};
}

/* Takes one flow through the panels, and records it at the times from `first` up to `end`. */
INLINE void follow_flow(int mode, Panels *p, int64_t index, const OnNodes *row, const pair *turns,
                        vec size, vec still, const int64_t *first, const int64_t *end) {
    const Call *call = p->call;
    const int h = p->nodes / 2;
    const pair none = {ZERO, ZERO};
    pair values[2][MOST_NODES], even[2][MOST_NODES / 2], odd[2][MOST_NODES / 2];
    State gain = {none, none};
    vec action = ZERO, tail = ZERO;
    for (int j = 0; j < 2 * h; j++) {
        const vec weight = splat(call->weights.data[j]), (*w)[MOST_NODES] = row->entry;
        State s = {{w[0][j], w[1][j]}, {w[2][j], w[3][j]}};
        action += weight * size_of(s);
        s = from_the_middle(mode, p, j, turns[j], s);
        values[0][j] = s.top, values[1][j] = s.bottom;
        gain = (State){plus_scaled(gain.top, s.top, weight), plus_scaled(gain.bottom, s.bottom, weight)};
    }
    for (int part = 0; part < 2; part++) {
        for (int k = 0; k < h; k++) {
            const pair right = values[part][h + k], left = values[part][h - 1 - k];
            even[part][k] = plus(right, left), odd[part][k] = minus(right, left);
        }
        tail += tail_of(p, h, even[part], odd[part]);
    }
    gain = flowed(mode, p, gain, still, 2.0 * p->half);
    const State before = book_flow(p, index, gain, size, action, tail);

    pair integrals[2][MOST_POINTS];
    int64_t at[LANES];
    int wanted[LANES];
    for (int64_t round = 0; next_outputs(p, first, end, round, at, wanted); round++) {
        vec elapsed = gather_rows(p, call->times.data, at, call->times.shape[1]) - p->start;
        vec weights[MOST_POINTS];
        const bits later = (bits)(elapsed > 0);
        interpolation_weights(p, only(later, elapsed / p->half) - 1.0, weights);
        pair since[2];
        for (int part = 0; part < 2; part++) {
            if (!round) integrate(p, h, even[part], odd[part], none, 1, integrals[part]);
            since[part] = minus(interpolated(p, weights, integrals[part]), integrals[part][0]);
            since[part] = chosen(later, since[part], none);
        }
        State s = flowed(mode, p, (State){since[0], since[1]}, still, only(later, elapsed));
        s = (State){plus(before.top, s.top), plus(before.bottom, s.bottom)};
        EACH_LANE(i) {
            if (!wanted[i]) continue;
            const int64_t place = p->member[i] * call->times.shape[0] + at[i];
            double *to = call->flows.data + 4 * (place * call->flow_table.shape[0] + index);
            to[0] = s.top.x[i], to[1] = s.top.y[i], to[2] = s.bottom.x[i], to[3] = s.bottom.y[i];
        }
    }
}

/* H11 − H22 where nothing couples and that is constant, or else 0. It is taken out of `H` there. */
INLINE vec take_still(const Panels *p, OnNodes *H) {
    bits still = (bits)(p->action == 0);
    if (!any(still)) return ZERO;
    const vec splitting = H->entry[0][0];
    for (int j = 0; j < p->nodes; j++)
        still &= (bits)(H->entry[0][j] == splitting);
    for (int j = 0; j < p->nodes; j++) H->entry[0][j] = only(~still, H->entry[0][j]);
    return only(still, splitting);
}

static void follow_flows(Panels *p, const int64_t *first, const int64_t *end) {
    const Array *table = &p->call->flow_table;
    const int mode = p->call->mode;
    pair turns[MOST_NODES]; /* where the angle does not matter, it may be so large as to overflow */
    for (int j = 0; j < p->nodes; j++)
        turns[j] = phasor(only((bits)(magnitude(p->angle[j + 1]) < 1e15), p->angle[j + 1]));
    OnNodes whole, part, row;
    vec whole_size = ZERO;
    for (int64_t index = 0, sampled = 0; index < table->shape[0]; index++) {
        const double *flow = table->data + index * table->shape[1];
        vec size = sample_hamiltonian(p, flow, &part), still = ZERO;
        if (flow[TURNS]) {
            if (!sampled++) whole_size = sample_hamiltonian(p, NULL, &whole);
            commute(p, &part, &whole, &row);
            size = larger(size, only(~p->turning, whole_size));
        } else memset(&row, 0, sizeof row);
        if (mode == BLOCH && flow[RELAXES]) still = take_still(p, &part);
        if (is_mixed(mode)) add_dissipated(p, flow, &part, &row);
        if (mode == BLOCH) follow_flow(BLOCH, p, index, &row, turns, size, still, first, end);
        else if (mode == GENERAL) follow_flow(GENERAL, p, index, &row, turns, size, still, first, end);
        else follow_flow(UNITARY, p, index, &row, turns, size, still, first, end);
    }
}
