/* A vector of panels, and the linear algebra on them. Each lane is one panel of one member.
 *
 * A state is two pairs of reals: the amplitudes (a, b), or the populations and the coherence. A
 * map is its columns, the images of the unit states: two under complex linearity, else four.
 */

typedef struct {
    pair top, bottom;
} State;

typedef struct {
    State column[4];
} Map;

/* A real 2 × 2 matrix, by its two columns. */
typedef struct {
    pair x, y;
} Link;

/* A real 4 × 4 matrix, from (ρ00, ρ11, Re ρ01, Im ρ01) to their slopes. */
typedef struct {
    vec entry[4][4];
} Slopes;

/* A matrix that is symmetric or antisymmetric under x → −x, split by parity to halve its work. */
typedef struct {
    double even[MOST_POINTS / 2][MOST_NODES], odd[MOST_POINTS / 2][MOST_NODES]; /* input, row */
} Folded;

typedef struct {
    State state;
    vec weights[2], offset;
    int coherent; /* whether it has the weights `on_coherence`, of Re ρ01 and Im ρ01 */
    pair on_coherence;
} Probe;

/* What an output time needs that is the same for all realizations of a noise. */
typedef struct {
    vec angle; /* the frame's φ, but for the drift and the noise */
    pair common; /* exp(−i·S1·t) */
    vec weights[MOST_POINTS];
} Moment;

/* So many probes, and moments of one panel, are kept from one vector to the next. */
enum { KEPT_PROBES = 2, KEPT_MOMENTS = 8 };

typedef struct {
    const Call *call;
    int count;            /* lanes from `count` on repeat the last one */
    int nodes;            /* the rule's, or 0: see bare.h */
    const double *points; /* likewise */
    const int64_t *terms, *terms_end;
    Folded integration, finer;
    double shares[2 * MOST_NODES]; /* of the panel's width, up to each of the finer points */
    int64_t output_guess;
    double *record; /* this vector's place in the call's `recorded` */

    Probe probes[KEPT_PROBES];
    Moment moments[KEPT_MOMENTS + 1]; /* the last is not kept */

    int64_t member[LANES], index[LANES], alike_panel;
    int in_a_row; /* whether the lanes are one panel of members that follow each other */
    int alike;    /* and whether these differ only in their noise and their sampled values */
    int again;    /* and whether the vector before was of the same panel, and so is kept */
    vec start, stop, half; /* `half` is half the width */

    /* On the points, which are the nodes and the two ends. */
    vec damping[MOST_POINTS];       /* of the bottom pair, since the start */
    Link relaxation[MOST_POINTS];   /* of the populations, since the start */
    pair drift[MOST_POINTS];        /* the integrals of the sampled terms of ε and of the decay */
    vec angle[MOST_POINTS];         /* the frame's φ; at the two ends only for `add_coherence` */
    vec quiet_angle[MOST_NODES];    /* the same on the nodes, without the noise */
    pair coupling[MOST_NODES];      /* H12 on the nodes, times half the width */
    pair series[4][2][MOST_POINTS]; /* column, top or bottom, point */

    int drifts, decays; /* whether `drift` is in use, and its second part */
    bits turning, unfinished; /* in an ideal pulse, and before the last of its panels */
    vec action, level_action, level_tail, tail, remainder;
    Map inner; /* from the run's start to where the series starts */
} Panels;

/* Whether the state is ρ, and not two amplitudes. */
INLINE int is_mixed(int mode) { return mode >= BLOCH; }

/* Whether a frame takes out some loss. */
INLINE int has_loss_frame(int mode) { return mode == LOSSY || mode == BLOCH; }

INLINE int columns_of(int mode) { return is_mixed(mode) ? 4 : 2; }

/* How many columns the series is summed for. In SU(2), the first gives the second. */
INLINE int summed_columns(int mode) {
    return mode == UNITARY ? 1 : columns_of(mode);
}

/* Each lane's place in a row of its own, in an array (row, each, `size`). */
INLINE void locate(const Panels *p, const double *data, const int64_t *rows, int64_t width,
                   int64_t size, const double *places[LANES]) {
    EACH_LANE(i) places[i] = data + (rows[i] * width + (width > 1 ? p->member[i] : 0)) * size;
}

static vec gather_rows(const Panels *p, const double *data, const int64_t *rows, int64_t width) {
    const double *places[LANES];
    locate(p, data, rows, width, 1, places);
    return collect(places, 0);
}

/* One row for all lanes. */
INLINE vec gather(const Panels *p, const double *data, int64_t row, int64_t width) {
    static const int64_t first_row[LANES];
    if (width == 1) return splat(data[row]);
    if (p->in_a_row) return loaded(data + row * width + p->member[0]);
    return gather_rows(p, data + row * width, first_row, width);
}

INLINE vec parameter(const Panels *p, int64_t row) {
    return gather(p, p->call->table.data, row, p->call->table.shape[1]);
}

/* One of a dissipator's 16 entries. */
INLINE vec dissipator(const Panels *p, int64_t index, int entry) {
    return gather(p, p->call->dissipators.data, 16 * index + entry, p->call->dissipators.shape[3]);
}

INLINE int is_code(const Panels *p, int64_t row, int code) {
    return p->call->table.data[row * p->call->table.shape[1]] == code;
}

INLINE pair linked(Link link, pair a) { return plus_scaled(scaled(link.x, a.x), link.y, a.y); }
INLINE Link multiplying_by(pair z) { return (Link){z, {-z.y, z.x}}; }

INLINE State applied(int mode, const Map *map, State s) {
    const State *c = map->column;
    if (!is_mixed(mode))
        return (State){plus(product(c[0].top, s.top), product(c[1].top, s.bottom)),
                       plus(product(c[0].bottom, s.top), product(c[1].bottom, s.bottom))};
    return (State){plus(linked((Link){c[0].top, c[1].top}, s.top),
                        linked((Link){c[2].top, c[3].top}, s.bottom)),
                   plus(linked((Link){c[0].bottom, c[1].bottom}, s.top),
                        linked((Link){c[2].bottom, c[3].bottom}, s.bottom))};
}

INLINE State unit_state(int mode, int column) {
    int place = is_mixed(mode) ? column : 2 * column;
    return (State){{splat(place == 0), splat(place == 1)}, {splat(place == 2), splat(place == 3)}};
}

INLINE void complete(int mode, Map *map) {
    if (mode == UNITARY)
        map->column[1] =
            (State){negated(conjugate(map->column[0].bottom)), conjugate(map->column[0].top)};
}

INLINE void series_at(int mode, const Panels *p, int point, Map *map) {
    for (int c = 0; c < summed_columns(mode); c++)
        map->column[c] = (State){p->series[c][0][point], p->series[c][1][point]};
    complete(mode, map);
}

/* Of a map with four columns, by Laplace's expansion in the minors of its top and bottom rows. */
INLINE void invert(const Map *map, Map *inverse) {
    const State *c = map->column;
    vec top[4][4], bottom[4][4], rows[4][4];
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < 4; j++) {
            top[i][j] = c[i].top.x * c[j].top.y - c[j].top.x * c[i].top.y;
            bottom[i][j] = c[i].bottom.x * c[j].bottom.y - c[j].bottom.x * c[i].bottom.y;
        }
    static const int others[4][3] = {{1, 2, 3}, {0, 3, 2}, {0, 1, 3}, {0, 2, 1}};
    for (int row = 0; row < 4; row++) {
        const int i = others[row][0], j = others[row][1], k = others[row][2];
        pair t = plus_scaled(plus_scaled(scaled(c[i].top, bottom[j][k]), c[j].top, bottom[k][i]),
                             c[k].top, bottom[i][j]);
        pair b = plus_scaled(plus_scaled(scaled(c[i].bottom, top[j][k]), c[j].bottom, top[k][i]),
                             c[k].bottom, top[i][j]);
        rows[row][0] = t.y, rows[row][1] = -t.x, rows[row][2] = b.y, rows[row][3] = -b.x;
    }
    vec scale = 1.0
                / (rows[0][0] * c[0].top.x + rows[0][1] * c[0].top.y + rows[0][2] * c[0].bottom.x
                   + rows[0][3] * c[0].bottom.y);
    for (int j = 0; j < 4; j++)
        inverse->column[j] = (State){{rows[0][j] * scale, rows[1][j] * scale},
                                     {rows[2][j] * scale, rows[3][j] * scale}};
}

/* The upper half of a matrix with an even number of rows and columns. */
static void fold(const Array *matrix, Folded *folded) {
    int64_t rows = matrix->shape[0] / 2, inputs = matrix->shape[1] / 2;
    for (int64_t j = 0; j < rows; j++)
        for (int64_t k = 0; k < inputs; k++) {
            const double *middle = matrix->data + (2 * (rows + j) + 1) * inputs;
            folded->even[k][j] = (middle[k] + middle[-1 - k]) / 2;
            folded->odd[k][j] = (middle[k] - middle[-1 - k]) / 2;
        }
}

/* Up to six rows of a matrix times the values. That many sums fit in the registers. */
INLINE void multiply(const double (*matrix)[MOST_NODES], int first, int count, int inputs,
                     const pair *values, pair *sums) {
    for (int j = 0; j < count; j++) sums[j] = scaled(values[0], splat(matrix[0][first + j]));
    for (int k = 1; k < inputs; k++)
        for (int j = 0; j < count; j++)
            sums[j] = plus_scaled(sums[j], values[k], splat(matrix[k][first + j]));
}

/* `count` rows from `first` on, and their mirror images, of offset + matrix·values.
 *
 * `even` and `odd` are the sums and differences of mirrored values, and `middle` points to the
 * first result past x = 0. Integration changes the parity, and interpolation keeps it.
 */
INLINE void transform(const Folded *matrix, int first, int count, int inputs, int integrates,
                      const pair *even, const pair *odd, pair offset, pair *middle) {
    pair sums[6];
    multiply(integrates ? matrix->odd : matrix->even, first, count, inputs, integrates ? odd : even,
             sums);
    for (int j = 0; j < count; j++) middle[first + j] = plus(offset, sums[j]);
    __asm__ volatile("" ::: "memory"); /* or the two products are mixed, and run out of registers */
    multiply(integrates ? matrix->even : matrix->odd, first, count, inputs, integrates ? even : odd,
             sums);
    for (int j = 0; j < count; j++) {
        pair symmetric = middle[first + j];
        middle[first + j] = plus(symmetric, sums[j]);
        middle[-1 - first - j] = minus(symmetric, sums[j]);
    }
}

/* All of some rows, whose number is a multiple of four. */
INLINE void transform_rows(const Folded *matrix, int rows, int inputs, int integrates,
                           const pair *even, const pair *odd, pair offset, pair *middle) {
    if (rows % 6 == 0)
        for (int j = 0; j < rows; j += 6)
            transform(matrix, j, 6, inputs, integrates, even, odd, offset, middle);
    else
        for (int j = 0; j < rows; j += 4)
            transform(matrix, j, 4, inputs, integrates, even, odd, offset, middle);
}
