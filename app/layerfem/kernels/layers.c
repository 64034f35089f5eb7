/* The widths of layers and the places of waves, as coefficients/layers.py finds them. */

#define HALVINGS 64

/* Without u, the unknown is this constant. */
static void set_constant(double constant, Points *at) {
    for (int j = 0; j < at->count; j++) at->u[0][j] = constant, at->u[1][j] = at->u[2][j] = 0;
}

/* The number of the distance at which rate * distance first passes 1, and that width. */
static int crossing(const double *rates, const double *distances, double *width) {
    double threshold = 1 + 1.5 * rates[0] * distances[0];
    for (int j = 1; j < HALVINGS; j++)
        if (rates[j] * distances[j] > threshold) {
            *width = fmax(threshold / rates[j], distances[j] / 2);
            return j;
        }
    *width = INFINITY;
    return 0;
}

/* A layer for the left end of each gap between anchors, and then for the right ends. False if
 * a layer is too thin for these distances. */
bool layer_widths(const Formulas *f, const Mesh *mesh, int degree, const double *u, double constant,
                  double homotopy, const double *lengths, Layer *layers, bool *convective) {
    int gaps = f->anchors - 1;
    double partials[3][HALVINGS], distances[HALVINGS], drift[HALVINGS], fast[HALVINGS];
    double inward[HALVINGS];
    Points at;
    at.count = HALVINGS;
    *convective = false;
    /* The first pass finds out whether convection dominates anywhere. */
    struct { double width, inward; bool slows, drift_vanishes; } found[2 * gaps];
    for (int row = 0; row < 2 * gaps; row++) {
        int gap = row % gaps, side = row < gaps ? 1 : -1;
        for (int j = HALVINGS - 1; j >= 0; j--) {
            distances[j] = (j == HALVINGS - 1 ? lengths[gap] : distances[j + 1]) / 2;
            at.anchor[j] = gap + (side < 0), at.offset[j] = side * distances[j];
        }
        u ? evaluate(mesh, degree, u, 3, &at) : set_constant(constant, &at);
        if (!run_doubles(f, STRONG_PARTIALS, &at, *partials)) return false;
        for (int j = 0; j < HALVINGS; j++) {
            double k = -partials[2][j], decay = sqrt(homotopy * fabs(partials[0][j] / k));
            drift[j] = homotopy * side * partials[1][j] / k / 2;
            fast[j] = fabs(drift[j]) + hypot(drift[j], decay);
            if (!isfinite(fast[j])) return false;
            inward[j] = drift[j] > 0 ? decay * (decay / fast[j]) : fast[j];
            *convective |= fabs(drift[j]) * distances[j] > 4;
        }
        if (fast[0] * distances[0] > 0.01) return false;
        int j = crossing(fast, distances, &found[row].width);
        crossing(inward, distances, &found[row].inward);
        if (at.anchor[0] % gaps) found[row].inward = INFINITY;
        found[row].slows = fast[0] < 0.5 * fast[j];
        found[row].drift_vanishes = fabs(drift[0]) < 0.01 * fabs(drift[j]);
    }
    for (int row = 0; row < 2 * gaps; row++) {
        bool turning = found[row].slows || (*convective && found[row].drift_vanishes);
        layers[row] = (Layer){turning ? found[row].width : found[row].inward, turning};
    }
    return true;
}

/* By cell: the highest frequency of the waves that a negative reaction makes at the points. */
bool wave_frequencies(const Formulas *f, const Mesh *mesh, const Table *table, const double *u,
                      double constant, double *frequencies) {
    int n = table->count;
    double partials[3 * n];
    Points at;
    for (int cell = 0; cell < mesh->cells; cell++) {
        sample_cell(mesh, table, cell, u, u ? 3 : 0, &at);
        if (!u) set_constant(constant, &at);
        if (!run_doubles(f, STRONG_PARTIALS, &at, partials)) return false;
        double square = 0;
        for (int j = 0; j < n; j++) {
            double k = -partials[2 * n + j], drift = partials[n + j] / k / 2;
            square = larger(-partials[j] / k - drift * drift, square);
        }
        if (!isfinite(frequencies[cell] = sqrt(square))) return false;
    }
    return true;
}
