/* The linearised problem and its nodal corrections, as in estimators/operator.py; and the demand. */

#define SAMPLING_ALLOWANCE 2.0
#define UNDERFLOWED_TERMS 100

static Ball ball_of(Interval a, double sign) { return (Ball){sign * middle_of(a), 0.5 * width_of(a)}; }
static double sign_of(double x) { return x != x ? x : (x > 0) - (x < 0); }

/* c, b and k in a cell, widened by twice their remainders, but not beyond their ranges. */
static bool set_coefficients(Bound *bound, bool wide, int cell, const double *along,
                             const double *ranges) {
    int n = bound->table->count, cells = bound->mesh->cells;
    Interval partials[3][n];
    Boxes at;
    boxes_in(bound, cell, 0, 1, wide, &at);
    if (!run_intervals(bound->f, STRONG_PARTIALS, &at, *partials)) return false;
    for (int k = 0; along && k < 3; k++) {
        double more = 2 * along[k * cells + cell];
        double low = ranges[2 * k * cells + cell], high = ranges[(2 * k + 1) * cells + cell];
        if (!isfinite(more)) return false;
        for (Interval *own = partials[k]; more && own < partials[k] + n; own++)
            *own = (Interval){smaller(own->low, fmax(own->low - more, low)),
                              larger(own->high, fmin(own->high + more, high))};
    }
    if (cell == 0 && !wide) bound->sign = -sign_of(middle_of(partials[2][0]));
    for (int j = 0; j < n; j++) {
        Coefficients *M = samples_in(bound, cell)[j].M + wide;
        M->c = ball_of(partials[0][j], bound->sign);
        M->b = ball_of(partials[1][j], bound->sign);
        M->k = ball_of(partials[2][j], -bound->sign);
        if (!(low_of(M->k) > 0 && isfinite(size_of(M->k) + size_of(M->b) + size_of(M->c))))
            return false;
    }
    return true;
}

/* p and q at both ends of a cell: from the flux, or at an end of the domain from the condition. */
static bool set_sides(Bound *bound, bool wide, int cell) {
    Interval fluxes[3][2], condition[3];
    if (!fluxes_in(bound, cell, wide, fluxes)) return false;
    for (int side = 0; side < 2; side++) {
        Ball *p = bound->cells[cell].M[wide].p + side, *q = bound->cells[cell].M[wide].q + side;
        double normal = 2 * side - 1;
        *q = ball_of(fluxes[1][side], bound->sign * normal);
        *p = ball_of(fluxes[2][side], bound->sign);
        if (bound->cells + cell == cell_at(bound, side)) {
            if (!condition_at(bound, side, wide, condition)) return false;
            double sign = sign_of(normal * middle_of(condition[2]));
            if (sign == 0) sign = sign_of(middle_of(condition[1]));
            if (!wide) bound->end_signs[side] = sign;
            *q = ball_of(condition[1], sign);
            *p = ball_of(condition[2], sign * normal);
        }
        if (!(low_of(*p) >= 0 && isfinite(size_of(*p) + size_of(*q)))) return false;
    }
    return true;
}

/* The hats at both ends of a cell: their gains at the nodes, and their costs at the samples. */
static void set_corrections(Bound *bound, bool wide, int cell) {
    int n = bound->table->count;
    Sample *samples = samples_in(bound, cell);
    Cell *own = bound->cells + cell;
    for (int side = 0; side < 2; side++) {
        Ball p = own->M[wide].p[side], q = own->M[wide].q[side];
        if (!wide) {
            const Coefficients *M = samples[side * (n - 1)].M;
            double k = size_of(M->k), rate = fmax(size_of(M->b) / k, sqrt(size_of(M->c) / k));
            rate = fmax(rate, -low_of(q) / low_of(p));
            own->reach[side] = 1 / fmax(isfinite(rate) ? rate : 0, 1 / bound->mesh->widths[cell]);
        }
        double reach = own->reach[side], *gain = bound->nodes[cell + side].gain + wide;
        *gain = (side || cell == 0 ? 0 : *gain) + (2 * low_of(p) / reach + low_of(q));
        if (own == cell_at(bound, side))
            if ((bound->dirichlet[wide][side] = low_of(q) * reach >= size_of(p))) *gain = INFINITY;
        for (int j = 0; j < n; j++) {
            Coefficients *M = samples[j].M + wide;
            double against = larger(M->b.radius - (2 * side - 1) * M->b.middle, 0);
            M->cost[side] = !is_near(bound, cell, side, j) ? 0
                : 2 * (size_of(M->k) / reach + against) / reach + larger(-low_of(M->c), 0);
        }
    }
}

/* What M z must make up for in a cell, the corrections to w included. */
static double demand(const Bound *bound, bool wide, int cell) {
    const Node *nodes = bound->nodes + cell;
    const Sample *samples = samples_in(bound, cell);
    double left = magnitude(nodes[0].residual) / nodes[0].gain[wide];
    double right = magnitude(nodes[1].residual) / nodes[1].gain[wide];
    double inside = 0, nodal = 0, remainder = bound->cells[cell].remainder;
    for (int j = 0; j < bound->table->count; j++) {
        const double *cost = samples[j].M[wide].cost;
        inside = larger(magnitude(samples[j].residual), inside);
        nodal = larger(left * cost[0] + right * cost[1], nodal);
    }
    return SAMPLING_ALLOWANCE * (inside + remainder) + remainder + SAMPLING_ALLOWANCE * nodal
           + (bound->vanishes ? 0 : UNDERFLOWED_TERMS * UNDERFLOWED);
}

static void set_scale(Bound *bound, int cell) {
    int n = bound->table->count;
    double k = 0, b = 0, c = 0, h = bound->mesh->widths[cell];
    for (int j = n / 4; j < n - (n + 3) / 4; j++) {
        const Coefficients *M = samples_in(bound, cell)[j].M;
        k = larger(size_of(M->k), k), b = larger(size_of(M->b), b), c = larger(size_of(M->c), c);
    }
    Cell *own = bound->cells + cell;
    own->diffusion = k / h / h, own->convection = b / h, own->reaction = c;
    own->scale = own->diffusion + own->convection + own->reaction;
}

/* `along` and `ranges` are the remainders of STRONG_PARTIALS, if any are needed. False unless all
 * is finite, k > 0 at every sample and p >= 0 at every node. */
static bool set_operator(Bound *bound, bool wide, const double *along, const double *ranges) {
    for (int cell = 0; cell < bound->mesh->cells; cell++) {
        if (!set_coefficients(bound, wide, cell, along, ranges)) return false;
        if (!set_sides(bound, wide, cell)) return false;
        set_corrections(bound, wide, cell);
        if (!wide) set_scale(bound, cell);
    }
    for (int cell = 0; cell < bound->mesh->cells; cell++) {
        Cell *own = bound->cells + cell;
        if (!isfinite((own->M[wide].needed = demand(bound, wide, cell)) + own->scale)) return false;
    }
    return true;
}

/* By cell: the local error, and the part that rounding explains. If the bound is `enough`, that
 * is all of it where the enclosures and not the samples make up the residual. */
static void local_errors(const Bound *bound, bool enough, double *indicators, double *rounding) {
    int degree = bound->table->degree;
    for (int cell = 0; cell < bound->mesh->cells; cell++) {
        const Cell *own = bound->cells + cell;
        const Node *nodes = bound->nodes + cell;
        double left = width_of(nodes[0].residual) / nodes[0].gain[0];
        double right = width_of(nodes[1].residual) / nodes[1].gain[0];
        double evaluation = 0, size = 0, seen = 0;
        for (int j = 0; j < bound->table->count; j++) {
            const Sample *s = samples_in(bound, cell) + j;
            double cost = left * s->M->cost[0] + right * s->M->cost[1];
            evaluation = larger(width_of(s->residual) + cost, evaluation);
            size = larger(magnitude(s->w[0]), size);
            seen = larger(mignitude(s->residual), seen);
        }
        double derivatives = (own->diffusion + own->convection) * degree * degree / 8;
        indicators[cell] = own->M->needed / own->scale;
        rounding[cell] = (evaluation + DBL_EPSILON * size * (own->scale + derivatives)) / own->scale;
        if (enough && own->remainder > seen) rounding[cell] = indicators[cell];
    }
}
