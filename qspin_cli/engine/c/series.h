/* Samples the drive on a vector of panels, and sums the ⋆-Neumann series there.
 *
 * engine/numpy_kernel/drive.py and series.py state the same in NumPy, with the equations.
 */

enum { MOST_ORDERS = 80 };

/* The frame's angle φ at the given times, but for the drift and the noise. */
static vec frame_angle(const Panels *p, vec time, int with_tones) {
    vec angle =
        reduced_product(parameter(p, SPLITTING), time) + parameter(p, SPLITTING_REST) * time;
    for (const int64_t *term = p->terms; with_tones && term < p->terms_end; term++) {
        int64_t row = HEADER + FIELDS * *term;
        if (!is_code(p, row + ROLE, TONE)) continue;
        vec frequency = parameter(p, row + FREQUENCY);
        vec sine = phasor(reduced_product(frequency, time) + parameter(p, row + PHASE)).y;
        angle += parameter(p, row + AMPLITUDE_RE) / frequency * sine;
    }
    return angle;
}

/* exp(iθ) of one term on the nodes. Without a chirp, mirrored nodes share one sine and cosine. */
static void sample_carrier(const Panels *p, int64_t row, pair *carrier) {
    const int n = p->nodes;
    const double *x = p->call->points.data + 1;
    vec frequency = parameter(p, row + FREQUENCY), chirp = parameter(p, row + CHIRP);
    vec angle =
        reduced_product(frequency, p->start) + frequency * p->half + parameter(p, row + PHASE);
    if (any((bits)(chirp != 0))) {
        vec since = (p->start - parameter(p, row + CENTER)) + p->half;
        angle = reduced(angle + 0.5 * chirp * since * since);
        vec slope = (frequency + chirp * since) * p->half, bend = 0.5 * chirp * p->half * p->half;
        for (int j = 0; j < n; j++) carrier[j] = phasor(angle + (slope + bend * x[j]) * x[j]);
        return;
    }
    pair middle = phasor(angle);
    for (int j = n / 2; j < n; j++) {
        pair turn = phasor(frequency * p->half * x[j]);
        carrier[j] = product(middle, turn);
        carrier[n - 1 - j] = product(middle, conjugate(turn));
    }
}

/* Multiplies the carrier by 1 + i·drag·E′/E, and gives the envelope E. */
static void sample_envelope(const Panels *p, int64_t row, pair *carrier, vec *envelope) {
    const int n = p->nodes, gaussian = is_code(p, row + ENVELOPE, GAUSSIAN);
    const double *x = p->call->points.data + 1;
    vec since = (p->start - parameter(p, row + ORIGIN)) + p->half;
    if (is_code(p, row + ENVELOPE, RAMP)) {
        for (int j = 0; j < n; j++) envelope[j] = since + p->half * x[j];
        return;
    }
    vec width = parameter(p, row + WIDTH), drag = parameter(p, row + DRAG) / width;
    vec middle = since / width, half = p->half / width, slope[MOST_NODES];
    for (int j = 0; j < n; j++) {
        vec u = slope[j] = middle + half * x[j];
        envelope[j] = exponential(gaussian ? -0.5 * u * u : -magnitude(u));
    }
    for (int j = 0; j < n && !gaussian; j++) {
        vec e = envelope[j], inverse = 1.0 / (1.0 + e * e), tangent = (1.0 - e * e) * inverse;
        envelope[j] = 2.0 * e * inverse;
        slope[j] = choose((bits)(slope[j] < 0), -tangent, tangent);
    }
    if (any((bits)(drag != 0)))
        for (int j = 0; j < n; j++)
            carrier[j] = product(carrier[j], (pair){splat(1), -drag * slope[j]});
}

INLINE int role_of(const Panels *p, const int64_t *term) {
    return (int)p->call->table.data[(HEADER + FIELDS * *term + ROLE) * p->call->table.shape[1]];
}

/* A term may act in some lanes only, and its values in the others mean nothing. */
INLINE bits acts_in(const Panels *p, int64_t row) {
    return (bits)(parameter(p, row + FIRST) <= p->start) & (bits)(p->stop <= parameter(p, row + LAST));
}

/* Notes where an ideal pulse acts, and returns those lanes. */
INLINE bits note_pulse(Panels *p, int64_t row) {
    const bits acts = acts_in(p, row);
    p->turning |= acts, p->unfinished |= acts & (bits)(p->stop < parameter(p, row + LAST));
    return acts;
}

/* Each lane's first node in an array whose `shape` begins (panel, node, each). */
INLINE void locate_nodes(const Panels *p, const double *data, const int64_t *shape, int64_t size,
                         const double *places[LANES]) {
    int64_t rows[LANES];
    EACH_LANE(i) rows[i] = p->index[i] * shape[1];
    locate(p, data, rows, shape[2], size, places);
}

/* Adds one of the acting terms on the nodes, times a factor, to a sum. Only a coupling is complex. */
static void add_term(const Panels *p, const int64_t *term, vec factor, pair *sum) {
    const int n = p->nodes;
    const int64_t row = HEADER + FIELDS * *term;
    const int sampled = is_code(p, row + ENVELOPE, SAMPLED);
    pair value[MOST_NODES];
    if (is_code(p, row + CARRIER, NO_CARRIER))
        for (int j = 0; j < n; j++) value[j] = (pair){splat(1), ZERO};
    else sample_carrier(p, row, value);
    if (!sampled && !is_code(p, row + ENVELOPE, INSTANT) && !is_code(p, row + ENVELOPE, FLAT)) {
        vec envelope[MOST_NODES];
        sample_envelope(p, row, value, envelope);
        for (int j = 0; j < n; j++) value[j] = scaled(value[j], envelope[j]);
    }
    if (is_code(p, row + CARRIER, COSINE))
        for (int j = 0; j < n; j++) value[j].y = ZERO;
    if (sampled) {
        const Array *envelopes = &p->call->envelopes;
        const int64_t width = envelopes->shape[3];
        const double *slot = envelopes->data, *places[LANES];
        for (const int64_t *earlier = p->terms; earlier < term; earlier++)
            if (is_code(p, HEADER + FIELDS * *earlier + ENVELOPE, SAMPLED))
                slot += envelopes->shape[1] * n * width * 2;
        locate_nodes(p, slot, envelopes->shape + 1, 2, places);
        for (int j = 0; j < n; j++)
            value[j] = product(value[j], (pair){collect(places, 2 * j * width),
                                                collect(places, 2 * j * width + 1)});
    }
    const int complex = role_of(p, term) == COUPLING && !is_code(p, row + CARRIER, MIXER);
    const bits acts = acts_in(p, row), imaginary = acts & -(uint64_t)complex;
    const pair amplitude = {parameter(p, row + AMPLITUDE_RE) * factor,
                            parameter(p, row + AMPLITUDE_IM) * factor};
    for (int j = 0; j < n; j++) {
        pair z = product(amplitude, value[j]);
        sum[j] = plus(sum[j], (pair){only(acts, z.x), only(imaginary, z.y)});
    }
}

/* A real term on the nodes, times half the width. */
static void sample_rate(const Panels *p, const int64_t *term, vec *rate) {
    pair values[MOST_NODES];
    for (int j = 0; j < p->nodes; j++) values[j] = (pair){ZERO, ZERO};
    add_term(p, term, p->half, values);
    for (int j = 0; j < p->nodes; j++) rate[j] = values[j].x;
}

/* Adds a rate on the nodes to the decay, or times its dissipator to the slopes. */
static void add_loss(Panels *p, const int64_t *term, pair *level, Slopes *slopes) {
    vec rate[MOST_NODES];
    sample_rate(p, term, rate);
    if (role_of(p, term) < RATE) {
        p->drifts = p->decays = 1;
        for (int j = 0; j < p->nodes; j++) level[j].y += rate[j];
        return;
    }
    for (int e = 0; e < 16; e++) {
        const vec entry = dissipator(p, role_of(p, term) - RATE, e);
        if (any((bits)(entry != 0)))
            for (int j = 0; j < p->nodes; j++) slopes[j].entry[e / 4][e % 4] += entry * rate[j];
    }
}

/* The sums of the terms on the nodes, times half the width: H12, the sampled ε + i·decay, and in
 * the GENERAL mode the dissipator. The angle φ is without the drift and the noise. */
static void sample_terms(Panels *p, pair *coupling, pair *level, vec *angle, Slopes *slopes) {
    const Call *call = p->call;
    const int n = p->nodes;
    vec turn = parameter(p, SPLITTING) * p->half, middle = frame_angle(p, p->start, 0) + turn;
    for (int j = 0; j < n; j++) {
        angle[j] = middle + turn * call->points.data[j + 1];
        coupling[j] = level[j] = (pair){ZERO, ZERO};
    }
    p->drifts = p->decays = 0, p->turning = p->unfinished = (bits)ZERO;
    for (const int64_t *term = p->terms; term < p->terms_end; term++) {
        const int64_t row = HEADER + FIELDS * *term;
        const int role = role_of(p, term);
        if (role == TONE) {
            pair carrier[MOST_NODES];
            sample_carrier(p, row, carrier);
            vec depth = parameter(p, row + AMPLITUDE_RE) / parameter(p, row + FREQUENCY);
            for (int j = 0; j < n; j++) angle[j] += depth * carrier[j].y;
        } else if (role == LEVEL || role == COUPLING) {
            add_term(p, term, p->half, role == LEVEL ? level : coupling);
            p->drifts |= role == LEVEL;
        } else if (role != ELSEWHERE) add_loss(p, term, level, slopes);
        if (is_code(p, row + ENVELOPE, INSTANT)) note_pulse(p, row);
    }
}

/* The frame's angle on the nodes, from that without the noise. */
INLINE void add_noise(Panels *p) {
    const Array *phases = &p->call->phases;
    const int64_t stride = phases->shape[1] > 1 ? phases->shape[2] : 0;
    const double *places[LANES] = {0};
    if (phases->data) locate_nodes(p, phases->data, phases->shape, 1, places);
    for (int j = 0; j < p->nodes; j++) {
        vec angle = p->quiet_angle[j];
        if (p->in_a_row && phases->shape[2] > 1) angle += loaded(places[0] + j * stride);
        else if (phases->data) angle += collect(places, j * stride);
        p->angle[j + 1] = angle;
    }
}

/* What the last Legendre terms of an integrand add to its integral. */
INLINE vec tail_of(const Panels *p, int h, const pair *even, const pair *odd) {
    const double *rows = p->call->tail.data;
    pair a = {ZERO, ZERO}, b = a;
    for (int k = 0; k < h; k++) {
        a = plus_scaled(a, even[k], splat(rows[h + k]));
        b = plus_scaled(b, odd[k], splat(rows[3 * h + k]));
    }
    return larger(magnitude(a.x) + magnitude(a.y), magnitude(b.x) + magnitude(b.y));
}

/* The values on the points of offset + ∫integrand from the middle, for 2·h nodes.
 *
 * The integrand comes as the sums and differences of mirrored nodes. Only a `final` integral gets
 * the values at the ends, and adds to the tail.
 */
INLINE void integrate(Panels *p, int h, const pair *even, const pair *odd, pair offset, int final,
                      pair *result) {
    pair *middle = result + h + 1;
    transform_rows(&p->integration, h, h, 1, even, odd, offset, middle);
    if (!final) return;
    pair symmetric = {ZERO, ZERO}, rest = symmetric;
    for (int k = 0; k < h; k++) {
        symmetric = plus_scaled(symmetric, odd[k], splat(p->integration.odd[k][h]));
        rest = plus_scaled(rest, even[k], splat(p->integration.even[k][h]));
    }
    middle[h] = plus(offset, plus(symmetric, rest)),
    result[0] = plus(offset, minus(symmetric, rest));
    p->tail += tail_of(p, h, even, odd);
}

static void integrate_level(Panels *p, const pair *level) {
    const int h = p->nodes / 2;
    pair even[MOST_NODES / 2], odd[MOST_NODES / 2];
    for (int k = 0; k < h; k++) {
        pair right = level[h + k], left = level[h - 1 - k];
        even[k] = plus(right, left), odd[k] = minus(right, left);
        p->level_action += p->call->weights.data[h + k] * (magnitude(right.x) + magnitude(left.x));
        if (p->decays)
            p->level_action += p->call->weights.data[h + k] * (magnitude(right.y) + magnitude(left.y));
    }
    integrate(p, h, even, odd, (pair){ZERO, ZERO}, 1, p->drift);
    for (int j = 2 * h + 1; j >= 0; j--) p->drift[j] = minus(p->drift[j], p->drift[0]);
}

/* Sets the coupling, the drift and the angle. Members that differ only in noise share the rest. */
INLINE void sample_drive(Panels *p, Slopes *slopes) {
    if (!p->again || slopes || p->call->envelopes.data) {
        pair level[MOST_NODES];
        p->tail = p->level_action = ZERO;
        sample_terms(p, p->coupling, level, p->quiet_angle, slopes);
        if (p->drifts) integrate_level(p, level);
        for (int j = 0; j < p->nodes && p->drifts; j++) p->quiet_angle[j] += p->drift[j + 1].x;
        p->level_tail = p->tail;
    }
    p->tail = p->level_tail;
    add_noise(p);
}

/* exp(B·elapsed), for the constant flow B between the populations. */
INLINE Link relaxed(const Panels *p, vec elapsed) {
    vec gap = parameter(p, RATE_GAP), rate = parameter(p, SLOW_RATE);
    vec slow = any((bits)(rate != 0)) ? exponential(-rate * elapsed) : splat(1);
    vec fast =
        slow * choose((bits)(gap == 0), elapsed, -exponential_minus_one(-gap * elapsed) / gap);
    return (Link){{slow + fast * parameter(p, FLOW), fast * parameter(p, FLOW + 2)},
                  {fast * parameter(p, FLOW + 1), slow + fast * parameter(p, FLOW + 3)}};
}

/* The loss on the points. Weak loss, which is the usual kind, needs only a short polynomial. */
INLINE void sample_loss(int mode, Panels *p) {
    const vec damping = parameter(p, DAMPING), gap = parameter(p, RATE_GAP);
    const bits gentle = (bits)((damping + gap) * p->half <= GENTLE / 2);
    const int weak = !any(~gentle | (bits)(parameter(p, SLOW_RATE) != 0));
    const Link flow = {{parameter(p, FLOW), parameter(p, FLOW + 2)},
                       {parameter(p, FLOW + 1), parameter(p, FLOW + 3)}};
    for (int j = 0; j < p->nodes + 2; j++) {
        const vec elapsed = p->half * (1 + p->points[j]), lost = -damping * elapsed;
        p->damping[j] = weak ? 1.0 + lost * gentle_growth(lost) : exponential(lost);
        if (mode == LOSSY && p->decays) p->damping[j] *= exponential(-p->drift[j].y);
        if (mode != BLOCH) continue;
        if (!weak) {
            p->relaxation[j] = relaxed(p, elapsed);
            continue;
        }
        const vec fast = elapsed * gentle_growth(-gap * elapsed);
        p->relaxation[j] = (Link){{1.0 + fast * flow.x.x, fast * flow.x.y},
                                  {fast * flow.y.x, 1.0 + fast * flow.y.y}};
    }
}

/* The links from the bottom pair to the top one, and back. Returns the action up to the farther
 * end. */
INLINE vec link_pairs(int mode, Panels *p, Link links[2][MOST_NODES]) {
    const int n = p->nodes;
    const pair *coupling = p->coupling;
    vec halves[2] = {ZERO, ZERO};
    sample_drive(p, NULL);
    if (mode != UNITARY) sample_loss(mode, p);
    for (int j = 0; j < n; j++) {
        const vec size = rough_modulus(coupling[j]);
        halves[j >= n / 2] += p->call->weights.data[j] * size;
        /* Where nothing couples, a panel may be so wide that its angles and rates overflow. */
        bits coupled = (bits)(size != 0);
        pair h = product(coupling[j], phasor(only(coupled, p->angle[j + 1]))), k = {h.y, -h.x};
        vec damping =
            mode == UNITARY ? splat(1) : choose(coupled, p->damping[j + 1], splat(1));
        pair up = scaled(k, damping), down = mode == UNITARY ? k : scaled(k, 1.0 / damping);
        if (mode != BLOCH) {
            links[0][j].x = up, links[1][j].x = negated(conjugate(down));
            continue;
        }
        Link e = p->relaxation[j + 1];
        vec twice = only(coupled, 2.0 / (e.x.x * e.y.y - e.x.y * e.y.x));
        pair transfer = {(e.y.y + e.y.x) * twice, -(e.x.y + e.x.x) * twice};
        links[0][j] = (Link){scaled(transfer, up.x), scaled(transfer, up.y)};
        links[1][j] = (Link){scaled(down, e.x.y - e.x.x), scaled(down, e.y.y - e.y.x)};
    }
    p->action = halves[0] + halves[1];
    return (mode == BLOCH ? 2.0 : 1.0) * larger(halves[0], halves[1]);
}

/* One column, in Horner's form: each order integrates one pair, linked from the other. */
INLINE void sum_orders(Panels *p, int h, int complex, Link links[2][MOST_NODES], State initial,
                       int source, int orders, pair result[2][MOST_POINTS]) {
    const pair offsets[2] = {initial.top, initial.bottom};
    for (int j = 1; j <= 2 * h; j++) result[source][j] = offsets[source];
    for (int order = 1; order <= orders; order++, source = !source) {
        const Link *link = links[!source] + h;
        const pair *from = result[source] + h + 1;
        pair even[MOST_NODES / 2], odd[MOST_NODES / 2];
        for (int k = 0; k < h; k++) {
            pair right = complex ? product(link[k].x, from[k]) : linked(link[k], from[k]);
            pair left = complex ? product(link[-1 - k].x, from[-1 - k])
                                : linked(link[-1 - k], from[-1 - k]);
            even[k] = plus(right, left), odd[k] = minus(right, left);
        }
        integrate(p, h, even, odd, offsets[!source], order >= orders - 1, result[!source]);
    }
}

/* The same, compiled for each number of nodes. A `complex` link is only its first column. */
static void sum_column(Panels *p, int complex, Link links[2][MOST_NODES], State initial, int source,
                       int orders, pair result[2][MOST_POINTS]) {
    if (p->nodes == 8) sum_orders(p, 4, complex, links, initial, source, orders, result);
    else if (p->nodes == 16) sum_orders(p, 8, complex, links, initial, source, orders, result);
    else sum_orders(p, 12, complex, links, initial, source, orders, result);
}

/* How fast ρ00 grows at node j, in two columns. */
INLINE pair gain_rates(const Link *links, pair columns[2][2][MOST_POINTS], int j) {
    const pair a = columns[0][1][j + 1], b = columns[1][1][j + 1];
    const vec x = links[j].x.x, y = links[j].y.x;
    return (pair){x * a.x + y * a.y, x * b.x + y * b.y};
}

/* Two columns of a map of ρ that keeps the trace, which begin in the same pair.
 *
 * What ρ00 gains, ρ11 loses, so one integral carries the gains of both columns.
 */
INLINE void sum_orders_of_two(Panels *p, int h, Link links[2][MOST_NODES], int source, int orders) {
    pair(*result)[2][MOST_POINTS] = p->series + 2 * source, gains[MOST_POINTS], slope[MOST_NODES];
    const State initial[2] = {unit_state(BLOCH, 2 * source), unit_state(BLOCH, 2 * source + 1)};
    const pair none = {ZERO, ZERO};
    const int from_populations = !source;
    for (int j = 0; j < 2 * h; j++) {
        gains[j + 1] = none, slope[j] = minus(links[1][j].x, links[1][j].y);
        for (int c = 0; c < 2; c++) result[c][1][j + 1] = initial[c].bottom;
    }
    for (int order = 1; order <= orders; order++, source = !source) {
        pair even[2][MOST_NODES / 2], odd[2][MOST_NODES / 2];
        for (int k = 0; k < h && source; k++) {
            const pair right = gain_rates(links[0], result, h + k);
            const pair left = gain_rates(links[0], result, h - 1 - k);
            even[0][k] = plus(right, left), odd[0][k] = minus(right, left);
        }
        for (int k = 0; k < h && !source; k++) {
            const int r = h + k, l = h - 1 - k;
            Link right = {scaled(slope[r], gains[r + 1].x), scaled(slope[r], gains[r + 1].y)};
            Link left = {scaled(slope[l], gains[l + 1].x), scaled(slope[l], gains[l + 1].y)};
            if (from_populations) {
                right = (Link){plus(right.x, links[1][r].x), plus(right.y, links[1][r].y)};
                left = (Link){plus(left.x, links[1][l].x), plus(left.y, links[1][l].y)};
            }
            even[0][k] = plus(right.x, left.x), odd[0][k] = minus(right.x, left.x);
            even[1][k] = plus(right.y, left.y), odd[1][k] = minus(right.y, left.y);
        }
        for (int c = 0; c < (source ? 1 : 2); c++)
            integrate(p, h, even[c], odd[c], source ? none : initial[c].bottom, order >= orders - 1,
                      source ? gains : result[c][1]);
    }
    for (int j = 0; j < 2 * h + 2; j++) {
        result[0][0][j] = plus(initial[0].top, (pair){gains[j].x, -gains[j].x});
        result[1][0][j] = plus(initial[1].top, (pair){gains[j].y, -gains[j].y});
    }
}

static void sum_two_columns(Panels *p, Link links[2][MOST_NODES], int source, int orders) {
    if (p->nodes == 24) sum_orders_of_two(p, 12, links, source, orders);
    else sum_orders_of_two(p, p->nodes / 2, links, source, orders);
}

INLINE int keeps_the_trace(const Panels *p) {
    vec lost = magnitude(parameter(p, FLOW) + parameter(p, FLOW + 2)) + parameter(p, SLOW_RATE)
               + magnitude(parameter(p, FLOW + 1) + parameter(p, FLOW + 3));
    return !any((bits)(lost != 0));
}

INLINE void sum_series(int mode, Panels *p) {
    Link links[2][MOST_NODES];
    vec reach = link_pairs(mode, p, links), limit = p->call->series_limit * p->action;
    /* Order k is at most reach^k/k!. The factor covers the two halves, later orders and loss. */
    int orders = 2;
    p->remainder = (mode == UNITARY ? 4.0 : 16.0) / 6 * reach * reach * reach;
    while (orders < MOST_ORDERS && any((bits)(p->remainder > limit))) {
        orders++;
        p->remainder *= reach * (1.0 / (orders + 1));
    }
    vec worst = ZERO;
    const int in_twos = mode == BLOCH && keeps_the_trace(p);
    for (int c = 0; c < summed_columns(mode); c += 1 + in_twos) {
        const int source = 2 * c >= columns_of(mode);
        p->tail = p->level_tail;
        if (in_twos) sum_two_columns(p, links, source, orders);
        else
            sum_column(p, mode != BLOCH, links, unit_state(mode, c), source, orders,
                       p->series[c]);
        worst = larger(worst, p->tail);
    }
    p->tail = worst;
}

/* Takes a state of the series at the panel's end into the frame that the whole run shares. */
INLINE State unframed(int mode, const Panels *p, State s) {
    const int last = p->nodes + 1;
    if (has_loss_frame(mode)) s.bottom = scaled(s.bottom, p->damping[last]);
    if (mode == BLOCH) s.top = linked(p->relaxation[last], s.top);
    if (p->drifts) {
        pair *turned = is_mixed(mode) ? &s.bottom : &s.top;
        *turned = product(*turned, phasor(-reduced(p->drift[last].x)));
    }
    return s;
}
