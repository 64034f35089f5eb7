/* The check of a barrier Z = factor * z + nodal corrections, as in estimators/barrier.py. */

#define POLYNOMIAL_ALLOWANCE 1.42
#define TUBE_WIDTH 2
#define TUBE_ROUNDS 3
#define BETWEEN_SAMPLES 0.1

static const Barrier NO_BARRIER = {INFINITY, INFINITY, false};

/* A lower bound of sign * a * z. */
static inline double least_product(Ball a, double sign, Ball z) {
    return a.middle * (sign * z.middle) - a.radius * fabs(z.middle) - size_of(a) * z.radius;
}

static inline double least_M_z(const Coefficients *M, const Ball *z) {
    return least_product(M->c, 1, z[0])
           + (least_product(M->b, 1, z[1]) + least_product(M->k, -1, z[2]));
}

/* Set z, z' and z'' at a cell's samples; without a shape, z = 1. */
static void sample_shape(Bound *bound, int cell, const double *shape, bool exact) {
    const Table *table = bound->table;
    double values[table->count], radii[table->count];
    for (int order = 0; order < 3; order++) {
        if (shape)
            sample_with_rounding(table, shape + cell * (table->degree + 1),
                                 bound->mesh->widths[cell], order, values, radii);
        for (int j = 0; j < table->count; j++)
            samples_in(bound, cell)[j].z[order] = shape ? (Ball){values[j], exact ? 0 : radii[j]}
                                                        : (Ball){order == 0, 0};
    }
}

static void add_to_nodes(Bound *bound, bool wide, int cell) {
    const Cell *own = bound->cells + cell;
    for (int side = 0; side < 2; side++) {
        const Ball *z = samples_in(bound, cell)[side * (bound->table->count - 1)].z;
        Node *node = bound->nodes + cell + side;
        node->M_z = (side || cell == 0 ? 0 : node->M_z)
                    + (least_product(own->M[wide].q[side], 1, z[0])
                       + least_product(own->M[wide].p[side], 2 * side - 1, z[1]));
    }
}

/* The least M z in a cell, less what it may dip between samples and what corrections to z cost. */
static double least_margin(Bound *bound, bool wide, int cell) {
    int n = bound->table->count;
    Sample *samples = samples_in(bound, cell);
    const Node *nodes = bound->nodes + cell;
    double left = larger(-nodes[0].M_z, 0) / nodes[0].gain[wide];
    double right = larger(-nodes[1].M_z, 0) / nodes[1].gain[wide];
    double M_z[n], least = INFINITY;
    for (int j = 0; j < n; j++) M_z[j] = least_M_z(samples[j].M + wide, samples[j].z);
    for (int j = 0; j < n; j++) {
        const double *cost = samples[j].M[wide].cost;
        bool dips = j > 0 && j < n - 1 && M_z[j] <= M_z[j - 1] && M_z[j] <= M_z[j + 1];
        double dip = dips ? (M_z[j - 1] + M_z[j + 1] - 2 * M_z[j]) / 4 : 0;
        samples[j].margin = M_z[j] - dip - (left * cost[0] + right * cost[1]);
        least = smaller(samples[j].margin, least);
    }
    return least;
}

/* The smallest factor that makes a shape a barrier, and the height of that; or both infinite. */
static Barrier check_barrier(Bound *bound, bool wide, const double *shape) {
    bool positive = true;
    int cells = bound->mesh->cells;
    double factor = 0, highest = 0, corrections = 0;
    for (int cell = 0; cell < cells; cell++) {
        if (!wide) sample_shape(bound, cell, shape, false); /* The tube is round the last one. */
        add_to_nodes(bound, wide, cell);
    }
    for (int cell = 0; cell < cells; cell++) {
        double least = least_margin(bound, wide, cell);
        positive &= least > 0;
        factor = larger(bound->cells[cell].M[wide].needed / least, factor);
        for (int j = 0; j < bound->table->count; j++) {
            Ball z = samples_in(bound, cell)[j].z[0];
            positive &= low_of(z) > 0;
            highest = larger(z.middle + z.radius, highest);
        }
    }
    if (!positive) return NO_BARRIER; /* Only now, since a repair reads all margins. */
    for (int end = 0; end < 2; end++) {
        const Node *node = node_at(bound, end);
        if (!bound->dirichlet[wide][end]) continue;
        if (!(node->M_z > 0)) return NO_BARRIER;
        factor = larger(magnitude(node->residual) / node->M_z, factor);
    }
    for (Node *node = bound->nodes; node <= bound->nodes + cells; node++) {
        if (!(node->gain[wide] > 0)) return NO_BARRIER;
        double deficit = magnitude(node->residual) + factor * larger(-node->M_z, 0);
        corrections = larger(node->height = deficit / node->gain[wide], corrections);
    }
    double height = factor * (shape ? POLYNOMIAL_ALLOWANCE : 1) * highest + corrections;
    bound->factor = factor;
    return isfinite(height) ? (Barrier){factor, height, !shape} : NO_BARRIER;
}

/* Bounds of a derivative of the last barrier at a cell's samples, with room between them. */
static void extents(const Bound *bound, int cell, int order, double *found) {
    const Sample *samples = samples_in(bound, cell);
    double largest = 0, hats[2];
    for (int side = 0; side < 2; side++) {
        double over = 1 / bound->cells[cell].reach[side], height = bound->nodes[cell + side].height;
        hats[side] = order == 0 ? height : 2 * height * over * (order == 2 ? over : 1);
    }
    for (int j = 0; j < bound->table->count; j++)
        largest = larger(size_of(samples[j].z[order]), largest);
    for (int j = 0; j < bound->table->count; j++)
        found[j] = bound->factor * (size_of(samples[j].z[order]) + BETWEEN_SAMPLES * largest)
                   + (hats[0] * is_near(bound, cell, 0, j) + hats[1] * is_near(bound, cell, 1, j));
}

/* Put the tube round the last barrier. `widest` is its radius by order and cell. */
static void set_tube(Bound *bound, double *widest) {
    int n = bound->table->count, cells = bound->mesh->cells;
    double found[n];
    for (int cell = 0; cell < cells; cell++)
        for (int order = 0; order < 3; order++) {
            extents(bound, cell, order, found);
            for (int j = 0; j < n; j++) samples_in(bound, cell)[j].tube[order] = TUBE_WIDTH * found[j];
            widest[order * cells + cell] = TUBE_WIDTH * largest_entry(n, found);
        }
}

static bool stays_in_tube(const Bound *bound) {
    double found[bound->table->count];
    for (int cell = 0; cell < bound->mesh->cells; cell++)
        for (int order = 0; order < 3; order++) {
            extents(bound, cell, order, found);
            for (int j = 0; j < bound->table->count; j++)
                if (!(found[j] <= samples_in(bound, cell)[j].tube[order])) return false;
        }
    return true;
}
