/* Reads the lab-frame map off a vector of panels at the output times, and adds up its statistics.
 */

INLINE void frame_at(int mode, const Panels *p, vec time, Moment *moment) {
    moment->angle = frame_angle(p, time, 1);
    if (!is_mixed(mode)) moment->common = phasor(-reduced_product(parameter(p, LEVEL_1), time));
}

/* The lab frame's factors for the top and the bottom pair. */
INLINE State lab_frame(int mode, const Moment *moment, vec further_angle) {
    const pair turn = phasor(-reduced(moment->angle + further_angle));
    if (is_mixed(mode)) return (State){{splat(1), ZERO}, turn};
    return (State){product(moment->common, turn), moment->common};
}

/* The Lagrange weights of the points at x. Mirrored points share the products over all others. */
static void interpolation_weights(const Panels *p, vec x, vec *weights) {
    const int h = p->nodes / 2 + 1;
    const double *points = p->points + h, *leading = p->call->barycentric.data + h;
    vec inner[MOST_POINTS / 2], outer[MOST_POINTS / 2], inside = splat(1), outside = inside,
                                                        sum = ZERO;
    for (int j = 0, k = h - 1; j < h; j++, k--) {
        inner[j] = inside, inside *= (x - points[j]) * (x + points[j]);
        outer[k] = outside, outside *= (x - points[k]) * (x + points[k]);
    }
    for (int j = 0; j < h; j++) sum += (inner[j] *= outer[j] * leading[j]) * (2 * points[j]);
    sum = 1.0 / sum;
    for (int j = 0; j < h; j++) {
        weights[h + j] = inner[j] * sum * (points[j] + x);
        weights[h - 1 - j] = inner[j] * sum * (points[j] - x);
    }
}

INLINE pair interpolated(const Panels *p, const vec *weights, const pair *values) {
    pair even = {ZERO, ZERO}, odd = even;
    for (int j = 0; j < p->nodes + 2; j += 2) {
        even = plus_scaled(even, values[j], weights[j]);
        odd = plus_scaled(odd, values[j + 1], weights[j + 1]);
    }
    return plus(even, odd);
}

/* Of the panel's output number `round`. Members that are alike share it. */
INLINE const Moment *moment_at(int mode, Panels *p, int64_t round, vec time) {
    Moment *moment = p->moments + (p->alike && round < KEPT_MOMENTS ? round : KEPT_MOMENTS);
    if (p->again && round < KEPT_MOMENTS) return moment;
    /* A bare panel has no inside, so a pulse acts at its end. */
    const vec elapsed = time - p->start;
    const bits begun = p->nodes ? (bits)(elapsed > 0) : (bits)(time >= p->stop) & p->turning;
    interpolation_weights(p, only(begun, elapsed / p->half) - 1.0, moment->weights);
    frame_at(mode, p, time, moment);
    return moment;
}

INLINE void map_at(int mode, const Panels *p, const Moment *moment, vec time, vec noise, Map *map) {
    const vec elapsed = time - p->start, *weights = moment->weights;
    Map local;
    for (int c = 0; c < summed_columns(mode); c++)
        local.column[c] = (State){interpolated(p, weights, p->series[c][0]),
                                  interpolated(p, weights, p->series[c][1])};
    complete(mode, &local);
    const pair drift = p->drifts ? interpolated(p, weights, p->drift) : (pair){ZERO, ZERO};
    if (p->drifts) noise += drift.x;
    State frame = lab_frame(mode, moment, noise);
    if (has_loss_frame(mode))
        frame.bottom = scaled(frame.bottom, exponential(-parameter(p, DAMPING) * elapsed));
    if (mode == LOSSY && p->decays) frame.bottom = scaled(frame.bottom, exponential(-drift.y));
    Link top = mode == BLOCH ? relaxed(p, elapsed) : multiplying_by(frame.top);
    /* Only at the start of the run is a time not inside its panel. There the map is exactly 1. */
    bits later = (bits)(elapsed > 0) | (bits)(elapsed != elapsed);
    vec norm = splat(1); /* what the series left out must not show in it */
    for (int c = 0; c < columns_of(mode); c++) {
        State s = applied(mode, &local, p->inner.column[c]), one = unit_state(mode, c);
        if (mode == UNITARY && c == 0) norm = 1.5 - 0.5 * (squared(s.top) + squared(s.bottom));
        if (mode == UNITARY) s = (State){scaled(s.top, norm), scaled(s.bottom, norm)};
        s = (State){linked(top, s.top), product(frame.bottom, s.bottom)};
        map->column[c] =
            (State){chosen(later, s.top, one.top), chosen(later, s.bottom, one.bottom)};
    }
}

/* A map is stored as (top or bottom, column, x or y). */
INLINE void store_lane(int mode, const Map *map, int lane, double *to) {
    const int columns = columns_of(mode);
    for (int c = 0; c < columns; c++) {
        const State *s = &map->column[c];
        to[2 * c] = s->top.x[lane], to[2 * c + 1] = s->top.y[lane];
        to[2 * (columns + c)] = s->bottom.x[lane], to[2 * (columns + c) + 1] = s->bottom.y[lane];
    }
}

INLINE void load_map(int mode, const double *const from[LANES], Map *map) {
    const int columns = columns_of(mode);
    for (int c = 0; c < columns; c++)
        map->column[c] =
            (State){{collect(from, 2 * c), collect(from, 2 * c + 1)},
                    {collect(from, 2 * (columns + c)), collect(from, 2 * (columns + c) + 1)}};
}

/* The gate fidelity, averaged over states: (|Tr M|² + Tr M†M)/6 with M = ideal†·U. */
INLINE vec fidelity(int mode, const Map *ideal, const Map *map) {
    pair trace = {ZERO, ZERO};
    vec norm = ZERO;
    if (is_mixed(mode)) { /* It is linear in a map of ρ, and `ideal` holds the weights. */
        for (int c = 0; c < 4; c++) {
            const State *a = &ideal->column[c], *b = &map->column[c];
            trace = plus(trace, product(conjugate(a->top), b->top));
            trace = plus(trace, product(conjugate(a->bottom), b->bottom));
        }
        return trace.x;
    }
    for (int r = 0; r < 2; r++)
        for (int c = 0; c < 2; c++) {
            const State *a = &ideal->column[r], *b = &map->column[c];
            pair entry =
                plus(product(conjugate(a->top), b->top), product(conjugate(a->bottom), b->bottom));
            norm += squared(entry);
            if (r == c) trace = plus(trace, entry);
        }
    return (squared(trace) + norm) * (1.0 / 6);
}

/* Chan, Golub and LeVeque's update of the count, the mean and the squared deviations. */
INLINE void add_moments(double *moments, double count, double mean, double spread) {
    const double step = mean - moments[1], share = count / (moments[0] + count);
    moments[2] += spread + step * step * (moments[0] * share);
    moments[1] += step * share;
    moments[0] += count;
}

/* Each lane's entry of an array (time from `first` on, each). One that it lacks is not wanted. */
INLINE vec at_times(const Panels *p, const Array *array, const int64_t *at, int64_t first) {
    if (p->alike && at[0] >= first && at[0] - first < array->shape[0])
        return gather(p, array->data, at[0] - first, array->shape[1]);
    int64_t rows[LANES];
    EACH_LANE(i) rows[i] = at[i] < first || at[i] - first >= array->shape[0] ? 0 : at[i] - first;
    return gather_rows(p, array->data, rows, array->shape[1]);
}

/* Everything that is wanted at one output time for each lane. `at` indexes the times. */
INLINE void record(int mode, Panels *p, int64_t round, const int64_t *at, const int *wanted) {
    const Call *call = p->call;
    const int64_t times = call->times.shape[0], size = 4 * columns_of(mode);
    const vec noise =
        call->output_phases.data ? at_times(p, &call->output_phases, at, call->first_output) : ZERO;
    Map map;
    const vec time = at_times(p, &call->times, at, 0);
    map_at(mode, p, moment_at(mode, p, round, time), time, noise, &map);
    EACH_LANE(i)
        if (wanted[i] && p->member[i] < call->maps.shape[0])
            store_lane(mode, &map, i, call->maps.data + (p->member[i] * times + at[i]) * size);

    /* The lanes of an ensemble mostly share their time, and are then added up as one. */
    int together = 1;
    if (!p->alike) EACH_LANE(i) together &= wanted[i] & (at[i] == at[0]);
    State s = unit_state(mode, 0);
    const int64_t probes = call->probes.shape[0];
    for (int64_t index = 0;
         index < probes && (call->values.data || call->moments.data || call->sums.data); index++) {
        Probe spare;
        const Probe *probe = probe_of(p, index, &spare);
        s = applied(mode, &map, probe->state);
        vec value = observed_in_lab(mode, probe, s);
        if (!probe_code(call, index, SIGNED)) value = magnitude(value);
        EACH_LANE(i)
            if (wanted[i] && p->member[i] < call->values.shape[1])
                call->values.data[(index * call->values.shape[1] + p->member[i]) * times + at[i]] =
                    value[i];
        if (call->moments.data && together) {
            vec deviation = value - total(value) / LANES;
            add_moments(call->moments.data + 3 * (at[0] * probes + index), LANES,
                        total(value) / LANES, total(deviation * deviation));
        } else if (call->moments.data)
            EACH_LANE(i)
                if (wanted[i])
                    add_moments(call->moments.data + 3 * (at[i] * probes + index), 1, value[i], 0);
    }
    if (!call->sums.data) return;
    const pair shares = populations(mode, s), coherence = coherence_of(mode, s);
    vec sums[SUM_COLUMNS] = {shares.x, shares.y, coherence.x, coherence.y, ZERO};
    if (call->ideal.data) {
        const double *places[LANES];
        Map ideal;
        if (together) {
            EACH_LANE(i) places[i] = call->ideal.data + at[0] * size;
            load_map(mode, places, &ideal); /* which the compiler turns into broadcasts */
        } else {
            locate(p, call->ideal.data, at, 1, size, places);
            load_map(mode, places, &ideal);
        }
        sums[4] = fidelity(mode, &ideal, &map);
    }
    for (int k = 0; k < SUM_COLUMNS; k++)
        if (together) call->sums.data[at[0] * SUM_COLUMNS + k] += total(sums[k]);
        else
            EACH_LANE(i)
                if (wanted[i]) call->sums.data[at[i] * SUM_COLUMNS + k] += sums[k][i];
}

/* Of the times from `first` up to `end`, which lie in each lane's panel, the one of this round.
 * Returns whether any lane has one. */
INLINE int next_outputs(const Panels *p, const int64_t *first, const int64_t *end, int64_t round,
                        int64_t *at, int *wanted) {
    int some = 0;
    EACH_LANE(i) {
        some |= wanted[i] = i < p->count && first[i] + round < end[i];
        at[i] = wanted[i] ? first[i] + round : 0;
    }
    return some;
}
