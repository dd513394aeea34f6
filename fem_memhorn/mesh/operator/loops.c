/* Loops over the elements, around the kernels that FFCx makes of the forms: HAMILTONIAN and GENERATOR.

   An element is an edge or a cell, with NODES corners. Each block of them is gathered, tabulated and scattered in
   passes of its own, so that the compiler can vectorise the middle one. `weights` has a row for each of the forms'
   WEIGHTS and a column for each element. */

#define BLOCK 136 /* not a power of two, whose rows would share their places in the cache */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define FOR_THIS_PROCESSOR __attribute__((target_clones("avx2", "default")))
#else
#define FOR_THIS_PROCESSOR
#endif

static const double unit_simplex[12] = {0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1};

static INLINE void tabulate(ufcx_tabulate_tensor_float64* kernel, int size, long elements, long first, int count,
                            const double* weights, const uint32_t* nodes, const double* given, const double* value,
                            double local[restrict][BLOCK])
{
  double at[NODES][BLOCK], constants[CONSTANTS];
  for (int k = 0; k < CONSTANTS; k++)
    constants[k] = given[k];
  for (int e = 0; e < count; e++)
    for (int k = 0; k < NODES; k++)
      at[k][e] = value[nodes[NODES * e + k]];
  for (int e = 0; e < count; e++)
  {
    double tensor[NODES * NODES] = {0}, coefficients[NODES + WEIGHTS];
#pragma GCC unroll 4
    for (int k = 0; k < NODES; k++)
      coefficients[k] = at[k][e];
#pragma GCC unroll 64
    for (int k = 0; k < WEIGHTS; k++)
      coefficients[NODES + k] = weights[k * elements + first + e];
    kernel(tensor, coefficients, constants, unit_simplex, NULL, NULL, NULL);
#pragma GCC unroll 16
    for (int k = 0; k < size; k++)
      local[k][e] = tensor[k];
  }
}

/* Adds to `sums`. */
FOR_THIS_PROCESSOR
void assemble_vector(long elements, const double* weights, const uint32_t* nodes, const double* constants,
                     const double* value, double* sums)
{
  double local[NODES][BLOCK];
  for (long first = 0; first < elements; first += BLOCK, nodes += NODES * BLOCK)
  {
    int count = elements - first < BLOCK ? elements - first : BLOCK;
    tabulate(HAMILTONIAN, NODES, elements, first, count, weights, nodes, constants, value, local);
    for (int e = 0; e < count; e++)
      for (int k = 0; k < NODES; k++)
        sums[nodes[NODES * e + k]] += local[k][e];
  }
}

/* Adds to `diagonal`, and to each edge's entries (i, j) and (j, i) in `pairs`. Each row is times its scale.
   A cell's other entries go to its `places` among the pairs. An edge is alone in its own, and just writes them. */
FOR_THIS_PROCESSOR
void assemble_matrix(long elements, const double* weights, const uint32_t* nodes, const double* constants,
                     const uint32_t* places, const double* value, const double* scales, double* diagonal, double* pairs)
{
  double local[NODES * NODES][BLOCK];
  for (long first = 0, next = 0; first < elements; first += BLOCK, nodes += NODES * BLOCK)
  {
    int count = elements - first < BLOCK ? elements - first : BLOCK;
    tabulate(GENERATOR, NODES * NODES, elements, first, count, weights, nodes, constants, value, local);
    for (int e = 0; e < count; e++)
#pragma GCC unroll 4
      for (int i = 0; i < NODES; i++)
      {
        uint32_t row = nodes[NODES * e + i];
        double scale = scales[row];
        diagonal[row] += scale * local[NODES * i + i][e];
#pragma GCC unroll 4
        for (int j = 0; j < NODES; j++)
          if (j != i && NODES == 2)
            pairs[next++] = scale * local[NODES * i + j][e];
          else if (j != i)
            pairs[places[next++]] += scale * local[NODES * i + j][e];
      }
  }
}
