/* The state of one error bound. docs/explanation/bounds.md has the argument and the notation, and
 * the modules of estimators/ that these files are named after derive each constant. */

typedef struct { double middle, radius; } Ball;

static inline double size_of(Ball a) { return fabs(a.middle) + a.radius; }
static inline double low_of(Ball a) { return a.middle - a.radius; }

/* M z = -k z'' + b z' + c z at a sample, and what a correction of height 1 at each of the cell's
 * nodes costs there. */
typedef struct { Ball k, b, c; double cost[2]; } Coefficients;

typedef struct {
    Interval w[3], residual;
    Coefficients M[2]; /* At w, and in the tube. */
    Ball z[3];
    double margin, tube[3];
} Sample;

typedef struct {
    double remainder, reach[2];
    struct { Ball p[2], q[2]; double needed; } M[2]; /* p n z' + q z at each end, and the demand. */
    double diffusion, convection, reaction, scale;   /* The sizes of k/h^2, b/h and c; their sum. */
    double load, natural[2], sides[2];               /* What the shape responds to. */
} Cell;

typedef struct {
    Interval residual;
    double gain[2]; /* By operator; infinite at a Dirichlet end. */
    double M_z, height; /* The latter is that of the barrier's correction. */
} Node;

typedef struct {
    const Formulas *f;
    const Mesh *mesh;
    const Table *table, *gauss;
    Sample *samples;
    Cell *cells;
    Node *nodes;
    Factors *factors;
    double *base, *step, *integrals; /* Work arrays by cell and mode, for the shape. */
    double *widest, *along, *ranges; /* The tube and the results of `remainders`. */
    double sign, end_signs[2], factor;
    bool dirichlet[2][2]; /* By operator and end. */
    bool vanishes;
} Bound;

static inline Sample *samples_in(const Bound *bound, int cell) {
    return bound->samples + (ptrdiff_t)cell * bound->table->count;
}

static inline Cell *cell_at(const Bound *bound, int end) {
    return bound->cells + (end ? bound->mesh->cells - 1 : 0);
}

static inline Node *node_at(const Bound *bound, int end) {
    return bound->nodes + (end ? bound->mesh->cells : 0);
}

/* Whether a correction reaches a sample, or the one before it, since it may end between them. */
static inline bool is_near(const Bound *bound, int cell, int side, int j) {
    int steps = side ? bound->table->count - 1 - j : j;
    double before = steps ? bound->mesh->widths[cell] * bound->table->points[steps - 1] : 0;
    return before < bound->cells[cell].reach[side];
}
