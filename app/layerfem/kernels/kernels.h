/* What Python sees of the kernels. cffi reads this file, so it has no includes and no guards.
 *
 * Arrays are contiguous, and indexed by cell and then by mode or point.
 */

/* These keep the work arrays small enough for the stack. */
#define MAX_STEPS 400
#define MAX_DEGREE 20
#define MAX_POINTS 81

typedef struct { double low, high; } Interval;

/* An exact number, rounded. It is `lost` if it is out of the range of doubles. */
typedef struct { double nearest, low, high; int lost; } Number;

enum Operation {
    OP_CONSTANT, OP_LINE, OP_UNKNOWN,
    OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_POW,
    OP_POWI, OP_NEG, OP_SQRT, OP_EXP, OP_LOG, OP_SIN, OP_COS, OP_TAN, OP_ATAN,
    OP_SINH, OP_COSH, OP_TANH, OP_ERF
};

/* The operands are earlier steps. But `first` numbers a constant, a line or a derivative of u, and
 * `second` is the exponent of OP_POWI. */
typedef struct { int operation, first, second; } Step;

typedef struct { int count, outputs; const Step *steps; const int *output; } Routine;

/* The routines of -F' + G = 0 with the conditions B = 0, and their outputs. */
enum Part {
    WEAK,            /* F, G */
    WEAK_PARTIALS,   /* dF/du', dF/du, dG/du', dG/du */
    STRONG,          /* -F' + G */
    STRONG_PARTIALS, /* Its derivatives by u, u' and u'' */
    FLUX,            /* F, dF/du, dF/du' */
    LEFT, RIGHT      /* B, dB/du, dB/du' */
};

/* Routines with the parameters set. A line a x + b is its slope and its value at each anchor. */
typedef struct {
    const Routine *routines;
    const Number *constants, *lines;
    int anchors, plain_flux, linear;
} Formulas;

typedef struct { int cells; const ptrdiff_t *index; const double *offsets, *widths; } Mesh;

/* A `Table` of fem/basis.py. Only a Gauss rule has `tests`, and only the samples' has `weights`. */
typedef struct {
    int degree, count;
    const double *points, *displacements, *modes[3], *tests[2], *weights;
} Table;

/* Anchored points, with u, u' and u'' there. */
typedef struct {
    int count;
    ptrdiff_t anchor[MAX_POINTS];
    double offset[MAX_POINTS], u[3][MAX_POINTS];
} Points;

typedef struct {
    int count;
    ptrdiff_t anchor[MAX_POINTS];
    Interval offset[MAX_POINTS], u[3][MAX_POINTS];
} Boxes;

/* tape.c. The result is by output and point. False means that doubles do not suffice. */
bool run_doubles(const Formulas *f, int part, const Points *at, double *result);
bool run_intervals(const Formulas *f, int part, const Boxes *at, Interval *result);

/* enclosures.c */
void remainders(const Formulas *f, int part, const Mesh *mesh, int seen_degree, int degree,
                const double *u, double constant, const double *tube, double *along,
                double *ranges);

/* fields.c */
double largest_entry(ptrdiff_t count, const double *values);
void largest_samples(const Table *table, int cells, const double *u, double *largest);
void interpolate(const Mesh *from, int degree, const double *u, const Mesh *to, const Table *table,
                 const double *to_modes, double *result);

/* layers.c */
typedef struct { double width; bool turning; } Layer;
bool layer_widths(const Formulas *f, const Mesh *mesh, int degree, const double *u, double constant,
                  double homotopy, const double *lengths, Layer *layers, bool *convective);
bool wave_frequencies(const Formulas *f, const Mesh *mesh, const Table *table, const double *u,
                      double constant, double *frequencies);

/* galerkin.c and factors.c */
typedef struct { int cells, degree; double shares[2], amplification; double *fronts; } Factors;

bool weak_residual(const Formulas *f, const Mesh *mesh, const Table *gauss, double homotopy,
                   const double *u, double *result);
bool weak_partials(const Formulas *f, const Mesh *mesh, const Table *gauss, const double *u,
                   double *partials);
bool end_partials(const Formulas *f, const Mesh *mesh, int degree, const double *u, int end,
                  double *found);
Factors *factor_jacobian(const Formulas *f, const Mesh *mesh, const Table *gauss, double homotopy,
                         double added, const double *u);
void solve_factored(const Factors *factors, const double *residual, double *u);
void free(void *memory);

/* assessment.c */
typedef struct { double factor, height; bool constant; } Barrier;

typedef struct {
    const double *w;
    double length, enough, amplification; /* The last is the most that factors may have. */
    int seen_degree[2]; /* For the residual and the coefficients; 0 if they have no remainder. */
} Request;

Barrier bound_error(const Formulas *f, const Mesh *mesh, const Table *table, const Table *gauss,
                    const Request *request, double *shape, double *local);
