/* Follows each probe's quantity through a vector of panels: its peak, its integral and its curve.
 */

enum { TRIALS = 16 };

/* One of the rows that are the same for all members. */
INLINE double probe_code(const Call *call, int64_t index, int row) {
    return call->probes.data[(index * PROBE_ROWS + row) * call->probes.shape[2]];
}

INLINE vec probe_row(const Panels *p, int64_t index, int row) {
    return gather(p, p->call->probes.data, index * PROBE_ROWS + row, p->call->probes.shape[2]);
}

static void read_probe(const Panels *p, int64_t index, Probe *probe) {
    const int coherent = probe_code(p->call, index, COHERENT) != 0;
    vec row[SEARCH];
    for (int r = 0; r < SEARCH; r++)
        row[r] = coherent || (r != WEIGHT_RE && r != WEIGHT_IM) ? probe_row(p, index, r) : ZERO;
    *probe = (Probe){{{row[0], row[1]}, {row[2], row[3]}}, {row[WEIGHT_0], row[WEIGHT_1]},
                     row[OFFSET], coherent, {row[WEIGHT_RE], row[WEIGHT_IM]}};
}

static void keep_probes(Panels *p) {
    for (int index = 0; index < KEPT_PROBES && index < p->call->probes.shape[0]; index++)
        read_probe(p, index, p->probes + index);
}

/* One of the kept probes, or else one that is read into the `spare` place. */
INLINE const Probe *probe_of(const Panels *p, int64_t index, Probe *spare) {
    if (index < KEPT_PROBES) return p->probes + index;
    read_probe(p, index, spare);
    return spare;
}

INLINE int has_curve(const Call *call, int64_t index) {
    return call->curves.data && probe_code(call, index, CURVE) != 0;
}

/* Where the series is empty, a sum of the populations is monotonic unless they have two rates. */
INLINE bits is_monotonic(const Panels *p, const Probe *probe) {
    if (probe->coherent) return p->turning;
    return (bits)(p->action + parameter(p, SLOW_RATE) == 0) | p->turning;
}

INLINE pair populations(int mode, State s) {
    return is_mixed(mode) ? s.top : (pair){squared(s.top), squared(s.bottom)};
}

INLINE pair coherence_of(int mode, State s) {
    return is_mixed(mode) ? s.bottom : product(s.top, conjugate(s.bottom));
}

/* The part of the quantity that is the same in every frame. */
INLINE vec observed(int mode, const Probe *probe, State s) {
    pair shares = populations(mode, s);
    return probe->weights[0] * shares.x + probe->weights[1] * shares.y + probe->offset;
}

INLINE vec coherent_part(const Probe *probe, pair coherence) {
    return probe->on_coherence.x * coherence.x + probe->on_coherence.y * coherence.y;
}

INLINE vec observed_in_lab(int mode, const Probe *probe, State s) {
    const vec value = observed(mode, probe, s);
    return probe->coherent ? value + coherent_part(probe, coherence_of(mode, s)) : value;
}

INLINE double *peak_of(const Panels *p, int64_t probe, int lane) {
    return p->call->peaks.data + (probe * p->call->peaks.shape[1] + p->member[lane]) * PEAK_COLUMNS;
}

/* Of maxima that agree to within the tie, as in a Rabi oscillation, the first gives the time. */
INLINE void offer(double *peak, double height, double time, double tie) {
    if (height > peak[HIGHEST]) peak[HIGHEST] = height;
    if (height > peak[HEIGHT_THEN] + tie * fabs(peak[HEIGHT_THEN]))
        peak[WHEN] = time, peak[HEIGHT_THEN] = height;
}

typedef double quartet __attribute__((vector_size(32), aligned(8), may_alias));

/* Σ weight·y², or Σ weight·y, for up to four real polynomials y, on the window v in [−1, 1]. */
typedef struct {
    int count, squares;
    double weight[4], powers[4][POWERS];
} Hump;

static void hump_at(const Hump *hump, double v, double found[3]) {
    found[0] = found[1] = found[2] = 0;
    for (int c = 0; c < hump->count; c++) {
        double y = hump->powers[c][POWERS - 1], slope = 0, bend = 0, weight = hump->weight[c];
        for (int k = POWERS - 2; k >= 0; k--)
            bend = bend * v + slope, slope = slope * v + y, y = y * v + hump->powers[c][k];
        found[0] += weight * (hump->squares ? y * y : y);
        found[1] += weight * (hump->squares ? 2 * y * slope : slope);
        found[2] += weight * 2 * (hump->squares ? slope * slope + 2 * y * bend : bend);
    }
}

/* The maximum on the window: the best of some trials, polished by Newton's method. */
static double climb(const Hump *hump, double *place) {
    double best = -HUGE_VAL;
    *place = -1;
    for (int first = 0; first < TRIALS; first += LANES) {
        vec v = ZERO, height = ZERO;
        EACH_LANE(i) v[i] = (first + i) * (2.0 / (TRIALS - 1)) - 1;
        for (int c = 0; c < hump->count; c++) {
            vec y = splat(hump->powers[c][POWERS - 1]);
            for (int k = POWERS - 2; k >= 0; k--) y = y * v + hump->powers[c][k];
            height += hump->weight[c] * (hump->squares ? y * y : y);
        }
        EACH_LANE(i)
            if (height[i] > best) best = height[i], *place = v[i];
    }
    double v = *place, found[3], slack = 4e-16 * fabs(best);
    for (int step = 0; step < 8; step++) {
        hump_at(hump, v, found);
        if (found[0] >= best - slack) best = found[0], *place = v;
        if (!(4 * fabs(found[1]) < -found[2])) break;
        double next = v - found[1] / found[2];
        next = next > 1 ? 1 : next < -1 ? -1 : next;
        if (fabs(next - v) < 1e-9) break;
        v = next;
    }
    return best;
}

/* The maximum of sign·quantity between the neighbours of one point, and its place in the panel. */
static double refine(const Panels *p, const Probe *probe, const State *states, int lane, int point,
                     double sign, double *place) {
    const int last = p->nodes + 1, squares = !is_mixed(p->call->mode) && !probe->coherent;
    const double *zoom = p->call->zoom.data + point * (last + 1) * POWERS,
                 *x = p->call->points.data;
    Hump hump;
    hump.count = 0, hump.squares = squares;
    for (int c = 0; c < (squares ? 4 : 2); c++) {
        double weight = probe->weights[squares ? c / 2 : c][lane], y[MOST_POINTS];
        if (weight == 0) continue;
        for (int j = 0; j <= last; j++) {
            const pair *part = c < 2 ? &states[j].top : &states[j].bottom;
            y[j] = c % 2 ? part->y[lane] : part->x[lane];
        }
        quartet powers[POWERS / 4] = {{0}};
        for (int j = 0; j <= last; j++)
            for (int k = 0; k < POWERS / 4; k++)
                powers[k] += ((const quartet *)(zoom + j * POWERS))[k] * (y[j] - y[point]);
        powers[0][0] += y[point];
        memcpy(hump.powers[hump.count], powers, sizeof powers);
        hump.weight[hump.count++] = sign * weight;
    }
    double v, height = climb(&hump, &v) + sign * probe->offset[lane];
    double left = x[point ? point - 1 : 0], right = x[point < last ? point + 1 : last];
    *place = (left * (1 - v) + right * (1 + v)) / 2;
    return height;
}

/* What the neighbourhood of each point could reach. Returns the most of that.
 *
 * The points are nearly evenly spaced in an angle, about whose two ends the values are symmetric.
 * A sinusoid with three points to a period rises above a highest point by 0.3 of the second
 * difference. The fourth difference allows for a second hump, hidden on a flat top.
 */
INLINE vec ceilings_of(const vec *heights, int last, vec *ceilings) {
    vec bends[MOST_POINTS], most = splat(-HUGE_VAL);
    for (int j = 0; j <= last; j++)
        bends[j] = heights[j ? j - 1 : 1] + heights[j < last ? j + 1 : j - 1] - 2.0 * heights[j];
    for (int j = 0; j <= last; j++) {
        int before = j ? j - 1 : 1, after = j < last ? j + 1 : j - 1;
        bits summit = (bits)(heights[j] >= heights[before]) & (bits)(heights[j] >= heights[after]);
        ceilings[j] = heights[j] - only(summit, 0.5 * bends[j])
                      + 0.125 * magnitude(bends[before] + bends[after] - 2.0 * bends[j]);
        most = larger(most, ceilings[j]);
    }
    return most;
}

/* Whether a curve falls so steadily from an end that it has no hump before the next point. */
INLINE int falls_steadily(const double *x, const vec *heights, int lane, int end, int step) {
    double near = heights[end][lane] - heights[end + step][lane];
    double far = heights[end + step][lane] - heights[end + 2 * step][lane];
    return far > 0 && 2 * near * (x[2] - x[1]) > far * (x[1] - x[0]);
}

/* `after` gets each lane's peak and its time, as they stand at the end of its panel. */
static void search_peak(const Panels *p, int64_t index, const Probe *probe, const State *states,
                        const vec *signed_heights, pair *after) {
    const Call *call = p->call;
    const int last = p->nodes + 1, modulus = probe_code(call, index, SEARCH) == PEAK_OF_MODULUS;
    vec heights[MOST_POINTS], ceilings[MOST_POINTS], top = splat(-HUGE_VAL);
    for (int j = 0; j <= last; j++) {
        heights[j] = modulus ? magnitude(signed_heights[j]) : signed_heights[j];
        top = larger(top, heights[j]);
    }
    const bits monotonic = is_monotonic(p, probe);
    const vec most = p->nodes ? ceilings_of(heights, last, ceilings) : ZERO;
    if (call->peaks.shape[1] == 1 && !call->history.data) /* one member: look ahead */
        EACH_LANE(i) top = larger(top, splat(top[i]));
    for (int i = 0; i < p->count; i++) {
        double *peak = peak_of(p, index, i), least = top[i] - call->tie * fabs(top[i]);
        if (monotonic[i] || !p->nodes) {
            if (!p->unfinished[i]) offer(peak, heights[last][i], p->stop[i], call->tie);
        } else if (most[i] >= least && most[i] > peak[HIGHEST])
            for (int j = 0; j <= last; j++) {
                /* A rise of 2e-14 may be rounding. */
                if (!(ceilings[j][i] >= least
                      && ceilings[j][i] > peak[HIGHEST] + 2e-14 * fabs(top[i])))
                    continue;
                double place = call->points.data[j], height = heights[j][i];
                if (!(j % last == 0
                      && falls_steadily(call->points.data, heights, i, j, j ? -1 : 1)))
                    height = refine(p, probe, states, i, j,
                                    modulus && signed_heights[j][i] < 0 ? -1 : 1, &place);
                offer(peak, height, place < 1 ? p->start[i] + p->half[i] * (1 + place) : p->stop[i],
                      call->tie);
            }
        after->x[i] = peak[HIGHEST], after->y[i] = peak[WHEN];
    }
}

static void prepare_curves(Panels *p) {
    const Array *finer = &p->call->finer;
    fold(finer, &p->finer);
    for (int64_t j = 0; j < finer->shape[0]; j++) {
        double x = 0;
        for (int64_t k = 0; k < finer->shape[1]; k++)
            x += finer->data[j * finer->shape[1] + k] * p->call->points.data[k];
        p->shares[j] = (1 + x) / 2;
    }
}

/* The quantity on the finer points that a square needs. */
INLINE void sample_curve(int mode, const Panels *p, const Probe *probe, const State *states,
                         vec *curve) {
    const int n = p->nodes, h = n / 2 + 1;
    const vec *weights = probe->weights;
    pair fine[2 * MOST_NODES];
    for (int j = 0; j < 2 * n; j++) curve[j] = probe->offset;
    for (int part = 0; part < 2; part++) {
        if (is_mixed(mode) ? part : !any((bits)(weights[part] != 0))) continue;
        pair even[MOST_POINTS / 2], odd[MOST_POINTS / 2];
        for (int k = 0; k < h; k++) {
            pair right = part ? states[h + k].bottom : states[h + k].top;
            pair left = part ? states[h - 1 - k].bottom : states[h - 1 - k].top;
            even[k] = plus(right, left), odd[k] = minus(right, left);
        }
        transform_rows(&p->finer, n, h, 0, even, odd, (pair){ZERO, ZERO}, fine + n);
        for (int j = 0; j < 2 * n; j++)
            curve[j] += is_mixed(mode) ? weights[0] * fine[j].x + weights[1] * fine[j].y
                                       : weights[part] * squared(fine[j]);
    }
}

/* Adds the quantity to its group's curve.
 *
 * A monotonic panel may be too wide for its nodes. A straight line has the same peak.
 */
static void add_to_curve(const Panels *p, int64_t index, const Probe *probe, const State *states,
                         const vec *heights) {
    const Array *curves = &p->call->curves;
    const int64_t size = p->call->peaks.shape[1] / curves->shape[1], points = curves->shape[3];
    const int last = p->count - 1;
    const int together = last == LANES - 1 && p->index[0] == p->index[last]
                         && p->member[0] / size == p->member[last] / size;
    const bits straight = p->nodes ? is_monotonic(p, probe) : ~(bits)ZERO;
    const vec base = only(straight, heights[0]), rise = only(straight, heights[p->nodes + 1]) - base;
    const int bends = any(~straight), lines = any(straight);
    vec curve[2 * MOST_NODES];
    if (bends && (is_mixed(p->call->mode) || probe->coherent))
        sample_curve(BLOCH, p, probe, states, curve);
    else if (bends) sample_curve(UNITARY, p, probe, states, curve);
    for (int i = 0; i < (together ? 1 : p->count); i++) {
        const int64_t group = index * curves->shape[1] + p->member[i] / size;
        double *row = curves->data + (group * curves->shape[2] + p->index[i]) * points;
        const double from = together ? total(base) : base[i], by = together ? total(rise) : rise[i];
        for (int j = 0; j < points && lines; j++) row[j] += from + by * p->shares[j];
        for (int j = 0; j < points && bends; j++) {
            const vec bent = only(~straight, curve[j]);
            row[j] += together ? total(bent) : bent[i];
        }
    }
}

/* Adds the coherence's part to the heights, from the lab frame.
 *
 * The quantity is then one polynomial, so the probe and its states become those of a population.
 */
static void add_coherence(Panels *p, Probe *probe, State *states, vec *heights) {
    const int mode = p->call->mode, last = p->nodes + 1;
    const double *x = p->call->points.data, *leading = p->call->barycentric.data;
    vec right = ZERO, left = ZERO; /* the noise is known on the nodes only, so φ is extrapolated */
    double sum = 0;
    for (int j = 1; j < last; j++) {
        const double weight = leading[j] * (1 + x[j]);
        right += weight * p->angle[j], left += weight * p->angle[last - j], sum += weight;
    }
    p->angle[0] = left / sum, p->angle[last] = right / sum;
    for (int j = 0; j <= last; j++) {
        pair coherence = product(coherence_of(mode, states[j]), phasor(-p->angle[j]));
        if (mode == BLOCH) coherence = scaled(coherence, p->damping[j]);
        heights[j] += coherent_part(probe, coherence);
        states[j].top = (pair){heights[j], ZERO};
    }
    probe->weights[0] = splat(1), probe->weights[1] = probe->offset = ZERO;
}

INLINE void follow_probe(int mode, Panels *p, int64_t index, pair *after) {
    const Call *call = p->call;
    const int searches = probe_code(call, index, SEARCH) != NO_PEAK;
    Probe own;
    const Probe *probe = probe_of(p, index, &own);
    State inner = applied(mode, &p->inner, probe->state), states[MOST_POINTS];
    vec heights[MOST_POINTS], integral = ZERO;
    for (int j = 0; j < p->nodes + 2 && call->replays; j++) {
        states[j] = replayed(mode, p, j, inner);
        heights[j] = observed(mode, probe, states[j]);
    }
    const int of_state_1 =
        !is_mixed(mode) && !probe->coherent && !any((bits)(probe->weights[0] != 0));
    for (int j = 0; j < p->nodes + 2 && !call->replays; j++) {
        Map local;
        series_at(mode, p, j, &local);
        if (of_state_1) { /* as for P, which needs only half of the state */
            pair amplitude = applied(mode, &local, inner).bottom;
            if (mode == LOSSY) amplitude = scaled(amplitude, p->damping[j]);
            states[j].bottom = amplitude;
            heights[j] = probe->weights[1] * squared(amplitude) + probe->offset;
            continue;
        }
        State s = applied(mode, &local, inner);
        if (mode == LOSSY) s.bottom = scaled(s.bottom, p->damping[j]);
        if (mode == BLOCH) s.top = linked(p->relaxation[j], s.top);
        states[j] = s, heights[j] = observed(mode, probe, s);
    }
    if (probe->coherent && !call->replays) {
        own = *probe, probe = &own;
        add_coherence(p, &own, states, heights);
    }
    if (any(p->turning)) /* an instant has no inside, so only its outcome counts */
        for (int j = 0; j < p->nodes + 2; j++)
            heights[j] =
                choose(p->turning, only(~p->unfinished, heights[p->nodes + 1]), heights[j]);
    for (int j = 0; j < p->nodes; j++) integral += call->weights.data[j] * heights[j + 1];
    for (int i = 0; i < p->count; i++) peak_of(p, index, i)[INTEGRAL] += p->half[i] * integral[i];
    if (searches) search_peak(p, index, probe, states, heights, after);
    if (has_curve(call, index)) add_to_curve(p, index, probe, states, heights);
}
