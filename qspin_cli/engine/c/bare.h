/* A short cut for the waits and ideal pulses of a sequence, whose maps have closed forms.
 *
 * Such a *bare* panel has no nodes, so its points are its two ends. The NumPy kernel sums the series
 * there as anywhere else, and the tests compare the two.
 */

static const double ENDS[2] = {-1, 1};

/* Whether all that the call asks for follows from the ends of a bare panel. */
static int may_be_bare(const Call *call) {
    if (call->mode == GENERAL || call->integrates || call->recorded.data || call->flow_table.data)
        return 0;
    for (int64_t index = 0; index < call->probes.shape[0]; index++)
        if (probe_code(call, index, COHERENT) != 0) return 0;
    /* With two rates, a population may have a hump in a wait. */
    for (int64_t member = 0; member < call->table.shape[1]; member++)
        if (call->table.data[SLOW_RATE * call->table.shape[1] + member] != 0) return 0;
    return 1;
}

/* Whether the frame takes out all of the acting terms but ideal pulses. */
static int is_bare(const Panels *p) {
    for (const int64_t *term = p->terms; term < p->terms_end; term++)
        if (role_of(p, term) > TONE && !is_code(p, HEADER + FIELDS * *term + ENVELOPE, INSTANT))
            return 0;
    return 1;
}

/* cos θ and sin θ·k/|k| of U = [[c, s], [−conj s, c]], for the ideal pulse that acts, if any. */
static void turn_by_pulse(Panels *p, vec *c, pair *s) {
    vec angle = ZERO, phase = ZERO;
    p->turning = p->unfinished = (bits)ZERO;
    for (const int64_t *term = p->terms; term < p->terms_end; term++) {
        const int64_t row = HEADER + FIELDS * *term;
        if (!is_code(p, row + ENVELOPE, INSTANT)) continue;
        const bits acts = note_pulse(p, row);
        const vec frequency = parameter(p, row + FREQUENCY);
        angle += only(acts, 2.0 * p->half * parameter(p, row + AMPLITUDE_RE));
        phase += only(acts, reduced_product(frequency, p->start) + frequency * p->half
                                + parameter(p, row + PHASE));
    }
    *c = splat(1), *s = (pair){ZERO, ZERO}, p->action = magnitude(angle);
    if (!any(p->turning)) return;
    phase += frame_angle(p, p->start + p->half, 1);
    if (p->call->phases.data) {
        const double *places[LANES];
        locate_nodes(p, p->call->phases.data, p->call->phases.shape, 1, places);
        phase += collect(places, 0);
    }
    const pair turn = phasor(angle), axis = phasor(only(p->turning, phase));
    *c = turn.x, *s = scaled((pair){axis.y, -axis.x}, turn.y);
}

/* In place of `sum_series`. */
INLINE void cross_bare(int mode, Panels *p) {
    vec c;
    pair s;
    turn_by_pulse(p, &c, &s);
    p->drifts = p->decays = 0, p->level_action = p->tail = p->remainder = ZERO;
    if (mode != UNITARY) sample_loss(mode, p);
    Map map = {{{{c, ZERO}, negated(conjugate(s))}, {s, {c, ZERO}}}};
    if (is_mixed(mode)) {
        const pair cs = scaled(s, c), ss = product(s, s);
        map = (Map){{{{c * c, squared(s)}, negated(cs)},
                     {{squared(s), c * c}, cs},
                     {{2.0 * cs.x, -2.0 * cs.x}, {c * c - ss.x, -ss.y}},
                     {{2.0 * cs.y, -2.0 * cs.y}, {-ss.y, c * c + ss.x}}}};
    }
    for (int k = 0; k < summed_columns(mode); k++) {
        const State one = unit_state(mode, k);
        p->series[k][0][0] = one.top, p->series[k][0][1] = map.column[k].top;
        p->series[k][1][0] = one.bottom, p->series[k][1][1] = map.column[k].bottom;
    }
}
