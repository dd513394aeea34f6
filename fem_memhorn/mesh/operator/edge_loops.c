/* Loops over the edges, around the kernels that FFCx makes of the edge forms: HAMILTONIAN and GENERATOR.

   Each block of edges is gathered, tabulated and scattered in passes of its own, so that the compiler can
   vectorise the middle one. `weights` has a row for each of the forms' weights and a column for each edge. */

#define BLOCK 256
#define WEIGHTS 6

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define FOR_THIS_PROCESSOR __attribute__((target_clones("avx2", "default")))
#else
#define FOR_THIS_PROCESSOR
#endif

static const double unit_interval[6] = {0, 0, 0, 1, 0, 0};

static INLINE void tabulate(ufcx_tabulate_tensor_float64* kernel, int size, long edges, long first, int count,
                            const double* weights, const uint32_t* ends, const double* value,
                            double local[restrict][BLOCK])
{
  double at[2][BLOCK];
  for (int e = 0; e < count; e++)
    at[0][e] = value[ends[2 * e]], at[1][e] = value[ends[2 * e + 1]];
  for (int e = 0; e < count; e++)
  {
    double tensor[4] = {0}, coefficients[2 + WEIGHTS] = {at[0][e], at[1][e]};
    for (int k = 0; k < WEIGHTS; k++)
      coefficients[2 + k] = weights[k * edges + first + e];
    kernel(tensor, coefficients, NULL, unit_interval, NULL, NULL, NULL);
    for (int k = 0; k < size; k++)
      local[k][e] = tensor[k];
  }
}

/* Adds to `sums`. */
FOR_THIS_PROCESSOR
void assemble_vector(long edges, const double* weights, const uint32_t* ends, const double* value, double* sums)
{
  double local[2][BLOCK];
  for (long first = 0; first < edges; first += BLOCK, ends += 2 * BLOCK)
  {
    int count = edges - first < BLOCK ? edges - first : BLOCK;
    tabulate(HAMILTONIAN, 2, edges, first, count, weights, ends, value, local);
    for (int e = 0; e < count; e++)
      sums[ends[2 * e]] += local[0][e], sums[ends[2 * e + 1]] += local[1][e];
  }
}

/* Adds to `diagonal`, and writes each edge's entries (i, j) and (j, i) to `pairs`. Each row is times its scale. */
FOR_THIS_PROCESSOR
void assemble_matrix(long edges, const double* weights, const uint32_t* ends, const double* value,
                     const double* scales, double* diagonal, double* pairs)
{
  double local[4][BLOCK];
  for (long first = 0; first < edges; first += BLOCK, ends += 2 * BLOCK, pairs += 2 * BLOCK)
  {
    int count = edges - first < BLOCK ? edges - first : BLOCK;
    tabulate(GENERATOR, 4, edges, first, count, weights, ends, value, local);
    for (int e = 0; e < count; e++)
    {
      uint32_t i = ends[2 * e], j = ends[2 * e + 1];
      double own = scales[i], other = scales[j];
      diagonal[i] += own * local[0][e], diagonal[j] += other * local[3][e];
      pairs[2 * e] = own * local[1][e], pairs[2 * e + 1] = other * local[2][e];
    }
  }
}
