/* The series in the GENERAL mode, where the loss is any 4 × 4 matrix on each node.
 *
 * The rows of a state are ρ00, ρ11, Re ρ01 and Im ρ01. Here a `pair` is one row of two columns.
 *
 * Loss has its eigenvalues between 0 and −rate. The series is summed for exp(shift·x) times the map,
 * with their mean as the shift. That halves the links within the pairs, and saves orders.
 */

/* Bounds on a matrix's blocks between the pairs (x) and within them (y), in the norm
 * |ρ00| + |ρ11| + 2·|ρ01|. The frame's rotation keeps that norm. */
INLINE pair block_norms(const Slopes *slopes) {
    vec m[4][4];
    for (int r = 0; r < 4; r++)
        for (int c = 0; c < 4; c++) m[r][c] = magnitude(slopes->entry[r][c]);
    const vec to_populations = 0.5 * (m[0][2] + m[0][3] + m[1][2] + m[1][3]);
    const vec to_coherence = 2.0 * larger(m[2][0] + m[3][0], m[2][1] + m[3][1]);
    const vec populations = larger(m[0][0] + m[1][0], m[0][1] + m[1][1]);
    const vec coherence = larger(m[2][2], m[3][3]) + larger(m[2][3], m[3][2]);
    return (pair){larger(to_populations, to_coherence), larger(populations, coherence)};
}

/* Takes a dissipator into the frame, where ρ01 is `turn` times that in the lab, and adds the drive
 * k. The coherence's own block is damping·ρ01 + squeezing·conj(ρ01), and only the second turns. */
INLINE void into_frame(Slopes *slopes, pair turn, pair k) {
    vec(*m)[4] = slopes->entry;
    for (int level = 0; level < 2; level++) {
        const pair drive = level ? k : negated(k);
        const pair to = plus_scaled(product(turn, (pair){m[level][2], m[level][3]}), drive, splat(-2));
        const pair from = plus(product(turn, (pair){m[2][level], m[3][level]}), drive);
        m[level][2] = to.x, m[level][3] = to.y, m[2][level] = from.x, m[3][level] = from.y;
    }
    const pair damping = {0.5 * (m[2][2] + m[3][3]), 0.5 * (m[3][2] - m[2][3])};
    pair squeezing = {0.5 * (m[2][2] - m[3][3]), 0.5 * (m[3][2] + m[2][3])};
    squeezing = product(squeezing, product(turn, turn));
    m[2][2] = damping.x + squeezing.x, m[2][3] = squeezing.y - damping.y;
    m[3][2] = damping.y + squeezing.y, m[3][3] = damping.x - squeezing.x;
}

/* One of the 16 entries of a bath's dissipator on the nodes, times half the width. */
static void sample_bath(const Panels *p, int64_t bath, int entry, vec *values) {
    const Array *baths = &p->call->baths;
    const int64_t stride = baths->shape[3] * baths->shape[4];
    const double *places[LANES];
    locate(p, baths->data + (16 * bath + entry) * p->nodes * stride, p->index, baths->shape[4], 1,
           places);
    for (int j = 0; j < p->nodes; j++) values[j] = collect(places, j * stride) * p->half;
}

/* The whole generator on the nodes, in the frame. Returns the integrals of its `block_norms` up to
 * the farther end. `leaks` gets the lanes in which Tr ρ changes. */
INLINE pair sample_slopes(Panels *p, Slopes *slopes, bits *leaks, vec *shift) {
    const int n = p->nodes;
    const pair *coupling = p->coupling;
    pair halves[2] = {{ZERO, ZERO}, {ZERO, ZERO}};
    for (int e = 0; e < 16; e++) slopes[0].entry[e / 4][e % 4] = dissipator(p, 0, e) * p->half;
    for (int j = 1; j < n; j++) slopes[j] = slopes[0];
    sample_drive(p, slopes);
    for (int64_t bath = 0; bath < p->call->baths.shape[0]; bath++)
        for (int e = 0; e < 16; e++) {
            vec values[MOST_NODES];
            sample_bath(p, bath, e, values);
            for (int j = 0; j < n; j++) slopes[j].entry[e / 4][e % 4] += values[j];
        }
    for (int r = 0; r < 4; r++) *shift -= 0.25 * slopes[n / 2].entry[r][r];
    for (int j = 0; j < n; j++) {
        for (int c = 0; c < 4; c++)
            *leaks |= (bits)(slopes[j].entry[0][c] + slopes[j].entry[1][c] != 0);
        for (int r = 0; r < 4; r++) slopes[j].entry[r][r] += *shift;
        pair norms = block_norms(&slopes[j]);
        norms.x += 2.0 * rough_modulus(coupling[j]);
        halves[j >= n / 2] = plus_scaled(halves[j >= n / 2], norms, splat(p->call->weights.data[j]));
        /* Where the angle does not matter, a panel may be so wide that it overflows. */
        const vec angle = p->angle[j + 1];
        const bits sound = (bits)(norms.x != 0) | ~(bits)(magnitude(angle) > 1e15);
        const pair turn = phasor(only(sound, angle)), h = product(coupling[j], turn);
        into_frame(&slopes[j], turn, (pair){h.y, -h.x});
    }
    p->action = 0.5 * (halves[0].x + halves[0].y + halves[1].x + halves[1].y) + magnitude(*shift);
    return (pair){larger(halves[0].x, halves[1].x), larger(halves[0].y, halves[1].y)};
}

/* The orders that the series needs: see `_count_orders` in engine/numpy_kernel/series.py. */
INLINE int count_general_orders(Panels *p, vec between, vec within) {
    const vec limit = p->call->series_limit * p->action;
    vec last = 16.0 * (0.5 * between * between + within);
    vec missing = 16.0 * between * (between * between * (1.0 / 6) + within);
    for (int orders = 2;; orders++) {
        const vec looped = within * last * (2.0 / (orders + 2));
        p->remainder = missing + looped;
        if (orders == MOST_ORDERS || !any((bits)(p->remainder > limit))) return orders;
        last = missing, missing = between * missing * (1.0 / (orders + 2)) + looped;
    }
}

INLINE pair row_slope(const vec entries[4], pair rows[4][MOST_POINTS], int point) {
    pair slope = scaled(rows[0][point], entries[0]);
    for (int c = 1; c < 4; c++) slope = plus_scaled(slope, rows[c][point], entries[c]);
    return slope;
}

/* The sums and differences on mirrored nodes of the slopes of `count` rows from `first` on. */
INLINE void fold_slopes(int h, const Slopes *slopes, pair rows[4][MOST_POINTS], int first, int count,
                        pair even[2][MOST_NODES / 2], pair odd[2][MOST_NODES / 2]) {
    for (int k = 0; k < h; k++) {
        pair right[2], left[2];
        for (int r = 0; r < count; r++) {
            right[r] = row_slope(slopes[h + k].entry[first + r], rows, h + k + 1);
            left[r] = row_slope(slopes[h - 1 - k].entry[first + r], rows, h - k);
        }
        for (int r = 0; r < count; r++)
            even[r][k] = plus(right[r], left[r]), odd[r][k] = minus(right[r], left[r]);
    }
}

/* The two columns that begin in the pair `source`. The pairs take turns to be integrated.
 *
 * Unless the trace `leaks`, ρ00 is what ρ11 leaves of it. `growth` is exp(shift·x) on the points.
 */
INLINE void sum_general_orders(Panels *p, int h, const Slopes *slopes, const vec *growth, int leaks,
                               int source, int orders) {
    pair rows[4][MOST_POINTS], initial[4];
    for (int r = 0; r < 4; r++) {
        initial[r] = (pair){splat(r == 2 * source), splat(r == 2 * source + 1)};
        for (int j = 0; j < 2 * h + 2; j++) rows[r][j] = initial[r];
    }
    const pair trace = plus(initial[0], initial[1]);
    for (int order = 1, target = !source; order <= orders; order++, target = !target) {
        const int first = target ? 2 : !leaks, end = 2 * target + 2;
        pair even[2][MOST_NODES / 2], odd[2][MOST_NODES / 2];
        if (first == 1) fold_slopes(h, slopes, rows, 1, 1, even, odd);
        else fold_slopes(h, slopes, rows, first, 2, even, odd);
        for (int r = first; r < end; r++)
            integrate(p, h, even[r - first], odd[r - first], initial[r], order >= orders - 1, rows[r]);
        for (int j = 0; j < 2 * h + 2 && first == 1; j++)
            rows[0][j] = plus_scaled(negated(rows[1][j]), trace, growth[j]);
    }
    for (int part = 0; part < 2; part++)
        for (int j = 0; j < 2 * h + 2; j++) {
            const vec back = growth[2 * h + 1 - j];
            const pair lower = scaled(rows[2 * part + 1][j], back);
            const pair upper = part || leaks ? scaled(rows[2 * part][j], back) : minus(trace, lower);
            p->series[2 * source][part][j] = (pair){upper.x, lower.x};
            p->series[2 * source + 1][part][j] = (pair){upper.y, lower.y};
        }
}

static void sum_general_series(Panels *p) {
    Slopes slopes[MOST_NODES];
    bits leaks = (bits)ZERO;
    vec shift = ZERO, growth[MOST_POINTS];
    const pair reach = sample_slopes(p, slopes, &leaks, &shift);
    for (int j = 0; j < p->nodes + 2; j++) growth[j] = exponential(shift * p->points[j]);
    const int orders = count_general_orders(p, reach.x, reach.y);
    vec worst = ZERO;
    for (int source = 0; source < 2; source++) {
        p->tail = p->level_tail;
        if (p->nodes == 24) sum_general_orders(p, 12, slopes, growth, any(leaks), source, orders);
        else sum_general_orders(p, p->nodes / 2, slopes, growth, any(leaks), source, orders);
        worst = larger(worst, p->tail);
    }
    p->tail = worst;
}
