// The built-in covariances. A block takes a run of one operation's entries.

constexpr int ENTRIES_OF_A_BLOCK = 2048;
constexpr int FRACTION_BITS = 48, PIECE_TERMS = 8;
constexpr int COMBINE_ADD = 1, COMBINE_TIMES = 2;
constexpr double USERS_FUNCTION = 0;

struct Covariance {
    double* out;
    const double *x, *y;
    int rows, columns, out_step, x_step, y_step, first_block;
};

__device__ inline double tabulated(double squared, double nu, const double* pieces, int count, int first) {
    const long long bits = __double_as_longlong(squared), one = 1ll << FRACTION_BITS;
    const double* coefficients = pieces + PIECE_TERMS * min(max(int(bits >> FRACTION_BITS) - first, 0), count - 1);
    const double t = double(bits & (one - 1)) / one - 0.5;
    double sum = 0;
    for (int term = PIECE_TERMS - 1; term >= 0; term--) sum = sum * t + coefficients[term];
    return nu == USERS_FUNCTION ? sum : exp(-sum);
}

__device__ inline double closed_form(double squared, double nu) {
    if (nu > 2.5) return exp(-0.5 * squared);
    const double z = fmin(sqrt(2 * nu * squared), 800.0);
    return exp(-z) * (nu == 0.5 ? 1 : nu == 1.5 ? 1 + z : 1 + z + z * z / 3);
}

// `pieces` is null for the closed forms.
extern "C" __global__ void __launch_bounds__(THREADS) covariance(
    const __grid_constant__ Table<Covariance> table, const double* inverse_scales, const double* pieces, double nu,
    double variance, int axes, int count, int first, int add
) {
    const Covariance op = table.of_this_block();
    const long long start = (long long)(blockIdx.x - op.first_block) * ENTRIES_OF_A_BLOCK;
    // Dividing in 64 bits would cost each entry as much as its exponential.
    const int top = start / op.columns, edge = start % op.columns;
    for (unsigned at = edge + threadIdx.x; at < edge + unsigned(ENTRIES_OF_A_BLOCK); at += THREADS) {
        const long long row = top + at / op.columns, column = at % op.columns;
        if (row >= op.rows) return;
        double squared = 0;
        for (long long axis = 0; axis < axes; axis++) {
            // Subtracting before scaling keeps distances exact far from the origin.
            const double gap = (op.x[axis * op.x_step + row] - op.y[axis * op.y_step + column]) * inverse_scales[axis];
            squared += gap * gap;
        }
        const double value =
            variance * (pieces ? tabulated(squared, nu, pieces, count, first) : closed_form(squared, nu));
        double& out = op.out[row * op.out_step + column];
        out = add == COMBINE_ADD ? out + value : add == COMBINE_TIMES ? out * value : value;
    }
}
