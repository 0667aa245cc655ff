/* Records a vector of panels, so that a later call can follow ρ11 from any initial state.
 *
 * A record is `inner`, the action and the ideal pulses, and then for each point the row of the
 * series that gives state 1: its amplitude from two complex numbers, or ρ11 from four reals.
 */

INLINE void put(double *record, int place, vec a) { memcpy(record + place * LANES, &a, sizeof a); }

INLINE vec got(const double *record, int place) { return loaded(record + place * LANES); }

INLINE void put_state(double *record, int place, State s) {
    put(record, place, s.top.x), put(record, place + 1, s.top.y);
    put(record, place + 2, s.bottom.x), put(record, place + 3, s.bottom.y);
}

INLINE State got_state(const double *record, int place) {
    return (State){{got(record, place), got(record, place + 1)},
                   {got(record, place + 2), got(record, place + 3)}};
}

INLINE void keep_record(int mode, const Panels *p) {
    put(p->record, 0, p->action);
    put(p->record, 1, (vec)p->turning), put(p->record, 2, (vec)p->unfinished);
    for (int c = 0; c < columns_of(mode); c++)
        put_state(p->record, 3 + 4 * c, p->inner.column[c]);
    for (int j = 0; j < p->nodes + 2; j++) {
        Map local;
        series_at(mode, p, j, &local);
        const State *c = local.column;
        State row = {c[0].bottom, c[1].bottom};
        if (mode == LOSSY)
            row = (State){scaled(row.top, p->damping[j]), scaled(row.bottom, p->damping[j])};
        if (mode == BLOCH) {
            const Link e = p->relaxation[j];
            row = (State){{linked(e, c[0].top).y, linked(e, c[1].top).y},
                          {linked(e, c[2].top).y, linked(e, c[3].top).y}};
        }
        if (mode == GENERAL) row = (State){{c[0].top.y, c[1].top.y}, {c[2].top.y, c[3].top.y}};
        put_state(p->record, RECORDED_BESIDE + 4 * j, row);
    }
}

INLINE void read_record(int mode, Panels *p) {
    p->action = got(p->record, 0);
    p->turning = (bits)got(p->record, 1), p->unfinished = (bits)got(p->record, 2);
    for (int c = 0; c < columns_of(mode); c++)
        p->inner.column[c] = got_state(p->record, 3 + 4 * c);
}

/* The state at a point, from that at the middle of the panel. Only what gives ρ11 is filled in. */
INLINE State replayed(int mode, const Panels *p, int point, State middle) {
    const State row = got_state(p->record, RECORDED_BESIDE + 4 * point);
    const pair none = {ZERO, ZERO};
    if (!is_mixed(mode))
        return (State){none,
                       plus(product(row.top, middle.top), product(row.bottom, middle.bottom))};
    vec upper = row.top.x * middle.top.x + row.top.y * middle.top.y + row.bottom.x * middle.bottom.x
                + row.bottom.y * middle.bottom.y;
    return (State){{ZERO, upper}, none};
}
