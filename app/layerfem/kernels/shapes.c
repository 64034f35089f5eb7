/* Shapes from M z = a positive load, as in estimators/shapes.py. Nothing here enters a bound. */

#define REPAIRS 5
#define REFINEMENTS 3
#define RESOLVES_A_JUMP 64
#define WELL_SCALED 1e6
#define KEPT_SHARE 0.5
#define MISSED_SHARE 0.3
#define OVERSHOOT 4
#define CLEARLY_NEGATIVE 0.05

/* The load at both ends of each cell: at least its own, and continuous where that matters. */
static void join(Bound *bound) {
    Cell *first = bound->cells, *last = cell_at(bound, 1);
    for (Cell *own = first; own <= last; own++)
        for (int side = 0; side < 2; side++) {
            const Cell *other = own == (side ? last : first) ? own : own + 2 * side - 1;
            double ratio = smaller(1, RESOLVES_A_JUMP * own->scale / other->scale);
            own->sides[side] = larger(own->load, other->load * ratio);
        }
}

/* The z for which M z has the `integrals` against the modes, and these values at the ends. */
static void solve_for(Bound *bound, const double at_ends[2], double *z) {
    int cells = bound->mesh->cells, modes = bound->table->degree + 1;
    for (int i = 0; i < cells * modes; i++) bound->integrals[i] *= bound->sign;
    for (int end = 0; end < 2; end++) {
        double *row = bound->integrals + (end ? (cells - 1) * modes + 1 : 0);
        *row = *row * bound->factors->shares[end]
               + (2 * end - 1) * bound->end_signs[end] * at_ends[end];
    }
    solve_factored(bound->factors, bound->integrals, z);
}

/* The response to the cells' loads, with z near `left` and `right` where a condition allows it. */
static void respond(Bound *bound, double left, double right, double *z) {
    int cells = bound->mesh->cells, modes = bound->table->degree + 1;
    join(bound);
    memset(bound->integrals, 0, cells * modes * sizeof *z);
    for (int cell = 0; cell < cells; cell++) {
        const double *sides = bound->cells[cell].sides;
        double h = bound->mesh->widths[cell], *own = bound->integrals + cell * modes;
        own[0] = h * (2 * sides[0] + sides[1]) / 6;
        own[1] = h * (sides[0] + 2 * sides[1]) / 6;
        own[2] = -h * (sides[0] + sides[1]) / 12;
        own[3] = h * (sides[0] - sides[1]) / 60;
    }
    double at_ends[2] = {left, right};
    for (int end = 0; end < 2; end++) at_ends[end] *= larger(cell_at(bound, end)->M->q[end].middle, 0);
    solve_for(bound, at_ends, z);
}

static double expected_at(const Bound *bound, int cell, int j) {
    double t = bound->table->points[j];
    return bound->cells[cell].sides[0] * (1 - t) + bound->cells[cell].sides[1] * t;
}

/* A step of iterative refinement, from the defect at the samples. */
static void refine_shape(Bound *bound, double *shape) {
    const Table *table = bound->table;
    int cells = bound->mesh->cells, modes = table->degree + 1, n = table->count;
    for (int cell = 0; cell < cells; cell++) {
        const Sample *samples = samples_in(bound, cell);
        double *own = memset(bound->integrals + cell * modes, 0, modes * sizeof *own);
        sample_shape(bound, cell, shape, true);
        add_to_nodes(bound, false, cell);
        for (int j = 0; j < n; j++) {
            double defect = expected_at(bound, cell, j) - least_M_z(samples[j].M, samples[j].z);
            defect *= table->weights[j] * bound->mesh->widths[cell];
            for (int m = 0; m < modes; m++) own[m] += defect * table->modes[0][m * n + j];
        }
        if (cell > 0) own[0] -= bound->nodes[cell].M_z;
    }
    double at_ends[2];
    for (int end = 0; end < 2; end++)
        at_ends[end] = bound->dirichlet[0][end] ? 0 : larger(-node_at(bound, end)->M_z, 0);
    solve_for(bound, at_ends, bound->step);
    for (int i = 0; i < cells * modes; i++) shape[i] += bound->step[i];
}

static bool changes_sign(const Bound *bound) {
    double least = INFINITY, most = -INFINITY;
    for (Sample *s = bound->samples; s < samples_in(bound, bound->mesh->cells); s++)
        least = smaller(s->z->middle, least), most = larger(s->z->middle, most);
    return least < -CLEARLY_NEGATIVE * most;
}

/* Whether the last shape has kept enough of its load. With `raise`, that grows where it has not. */
static bool keeps_its_load(Bound *bound, bool raise) {
    bool close = true;
    for (int cell = 0; cell < bound->mesh->cells; cell++) {
        Cell *own = bound->cells + cell;
        double missing = 0;
        for (int j = 0; j < bound->table->count; j++) {
            double kept = KEPT_SHARE * expected_at(bound, cell, j);
            missing = larger(kept - samples_in(bound, cell)[j].margin, missing);
        }
        close &= missing <= MISSED_SHARE * smaller(own->sides[0], own->sides[1]);
        if (raise && missing != 0)
            own->load += OVERSHOOT * missing + larger(own->sides[0], own->sides[1]);
    }
    return close;
}

/* Set `base` to the response to the natural load. Whether one solve is then accurate. */
static bool set_natural_response(Bound *bound, double length) {
    bool well_scaled = true;
    for (int cell = 0; cell < bound->mesh->cells; cell++) {
        Cell *own = bound->cells + cell;
        own->load = own->diffusion * bound->mesh->widths[cell] / length + own->convection
                    + own->reaction;
        well_scaled &= own->scale < WELL_SCALED * own->load;
    }
    respond(bound, 1, 1, bound->base);
    for (Cell *own = bound->cells; own <= cell_at(bound, 1); own++)
        memcpy(own->natural, own->sides, sizeof own->sides);
    return well_scaled;
}

/* Z from M z = a load above the demand, in units of that, as it may be near underflow. */
static Barrier computed_barrier(Bound *bound, double length, double *shape) {
    int count = bound->mesh->cells * (bound->table->degree + 1);
    Cell *first = bound->cells, *last = cell_at(bound, 1);
    bool well_scaled = set_natural_response(bound, length);
    double defects[2], share = 0;
    for (int end = 0; end < 2; end++) {
        double on_value = low_of(cell_at(bound, end)->M->q[end]);
        bool fixed = bound->dirichlet[0][end] && on_value > 0;
        defects[end] = fixed ? magnitude(node_at(bound, end)->residual) / on_value : 0;
    }
    double unit = largest_entry(2, defects);
    for (Cell *own = first; own <= last; own++) unit = larger(own->M->needed / own->scale, unit);
    if (unit == 0) unit = 1;
    for (Cell *own = first; own <= last; own++) own->load = own->M->needed / unit;
    Barrier barrier = NO_BARRIER;
    for (int repair = 0; repair < REPAIRS; repair++) {
        respond(bound, defects[0] / unit, defects[1] / unit, shape);
        /* Some of the natural load keeps M z clear of zero where the demand is negligible. */
        if (share == 0) share = largest_entry(count, shape) / largest_entry(count, bound->base);
        if (share == 0) share = 1;
        for (int i = 0; i < count; i++) shape[i] += share * bound->base[i];
        for (Cell *own = first; own <= last; own++)
            for (int side = 0; side < 2; side++) own->sides[side] += share * own->natural[side];
        for (int k = 0; repair && k < REFINEMENTS; k++) refine_shape(bound, shape);
        barrier = check_barrier(bound, false, shape);
        bool close = keeps_its_load(bound, repair || well_scaled);
        if ((close && isfinite(barrier.factor)) || changes_sign(bound)) break;
    }
    return barrier;
}
