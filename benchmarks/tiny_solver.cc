// Ceres's TinySolver on four of the workloads, with analytic Jacobians.
// Built and called by tiny_solver.py.

#include <ceres/tiny_solver.h>

#ifdef __SSE__
#include <xmmintrin.h>
#endif

namespace {

template <typename T, int M, int N>
struct Model {
  using Scalar = T;
  using Column = Eigen::Array<T, M, 1>;
  using Jacobian = Eigen::Map<Eigen::Array<T, M, N>>;
  enum { NUM_RESIDUALS = M, NUM_PARAMETERS = N };
  Column y;
};

struct Spot : Model<float, 25, 5> {
  Column u, v;
  explicit Spot(const float* grid) : u(Column::Map(grid)), v(Column::Map(grid + 25)) {}

  bool operator()(const float* p, float* residuals, float* jacobian) const {
    const float inverse_w2 = 1 / (p[3] * p[3]);
    const Column du = u - p[1], dv = v - p[2];
    const Column distance2 = du * du + dv * dv;
    const Column bell = (-0.5f * inverse_w2 * distance2).exp();
    Column::Map(residuals) = p[0] * bell + p[4] - y;
    if (jacobian) {
      const Column slope = p[0] * inverse_w2 * bell;
      Jacobian columns(jacobian);
      columns.col(0) = bell;
      columns.col(1) = slope * du;
      columns.col(2) = slope * dv;
      columns.col(3) = slope * distance2 * (1 / p[3]);
      columns.col(4) = 1;
    }
    return true;
  }
};

struct Decay : Model<double, 64, 4> {
  Column t;
  explicit Decay(const double* times) : t(Column::Map(times)) {}

  bool operator()(const double* p, double* residuals, double* jacobian) const {
    const Column first = (-p[1] * t).exp(), second = (-p[3] * t).exp();
    Column::Map(residuals) = p[0] * first + p[2] * second - y;
    if (jacobian) {
      Jacobian columns(jacobian);
      columns.col(0) = first;
      columns.col(1) = -p[0] * t * first;
      columns.col(2) = second;
      columns.col(3) = -p[2] * t * second;
    }
    return true;
  }
};

struct Enzyme : Model<float, 8, 2> {
  Column level;
  explicit Enzyme(const float* levels) : level(Column::Map(levels)) {}

  bool operator()(const float* p, float* residuals, float* jacobian) const {
    const Column inverse = (p[1] + level).inverse(), share = level * inverse;
    Column::Map(residuals) = p[0] * share - y;
    if (jacobian) {
      Jacobian columns(jacobian);
      columns.col(0) = share;
      columns.col(1) = -p[0] * share * inverse;
    }
    return true;
  }
};

struct Peaks : Model<float, 200, 11> {
  Column t;
  explicit Peaks(const float* times) : t(Column::Map(times)) {}

  bool operator()(const float* p, float* residuals, float* jacobian) const {
    Column sum = p[9] + p[10] * t - y;
    Jacobian columns(jacobian);
    for (int i = 0; i < 9; i += 3) {
      const float inverse_width = 1 / p[i + 2];
      const Column z = (t - p[i + 1]) * inverse_width, shape = (1 + z * z).inverse();
      sum += p[i] * shape;
      if (jacobian) {
        columns.col(i) = shape;
        columns.col(i + 1) = 2 * p[i] * inverse_width * z * shape * shape;
        columns.col(i + 2) = z * columns.col(i + 1);
      }
    }
    Column::Map(residuals) = sum;
    if (jacobian) {
      columns.col(9) = 1;
      columns.col(10) = t;
    }
    return true;
  }
};

// `x` holds the starts on entry and the answers on return.
template <typename M, typename T = typename M::Scalar>
void FitAll(M model, long count, double tolerance, int max_steps, const T* data, T* x, int* steps) {
#ifdef __SSE__
  // Flush denormals to zero, as XLA and any program linked with -ffast-math do.
  const unsigned mode = _mm_getcsr();
  _mm_setcsr(mode | 0x8040);
#endif
  using Solver = ceres::TinySolver<M>;
  Solver solver;
  solver.options.function_tolerance = tolerance;
  solver.options.max_num_iterations = max_steps;
  for (long i = 0; i < count; ++i) {
    model.y = M::Column::Map(data + i * M::NUM_RESIDUALS);
    auto row = Solver::Parameters::Map(x + i * M::NUM_PARAMETERS);
    typename Solver::Parameters p = row;
    steps[i] = solver.Solve(model, &p).iterations;
    row = p;
  }
#ifdef __SSE__
  _mm_setcsr(mode);
#endif
}

}  // namespace

extern "C" void spots(long count, double tolerance, int max_steps, const float* grid, const float* data,
                      float* x, int* steps) {
  FitAll(Spot(grid), count, tolerance, max_steps, data, x, steps);
}

extern "C" void decay(long count, double tolerance, int max_steps, const double* times, const double* data,
                      double* x, int* steps) {
  FitAll(Decay(times), count, tolerance, max_steps, data, x, steps);
}

extern "C" void enzyme(long count, double tolerance, int max_steps, const float* levels, const float* data,
                       float* x, int* steps) {
  FitAll(Enzyme(levels), count, tolerance, max_steps, data, x, steps);
}

extern "C" void peaks(long count, double tolerance, int max_steps, const float* times, const float* data,
                      float* x, int* steps) {
  FitAll(Peaks(times), count, tolerance, max_steps, data, x, steps);
}
