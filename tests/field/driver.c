/* Runs one kernel without Python, for builds that this interpreter cannot load.
 *
 * Usage: driver KERNEL. Each request on standard input is a letter for the operation, then its
 * arguments: a number is 8 bytes, and a matrix is its two sizes and its bytes. The results go to
 * standard output in the same form.
 */
#include <stdio.h>

#include "field.h"

#define GAP 3 /* between rows, so that they are unaligned */

static int64_t read_number(void) {
    int64_t number;
    if (fread(&number, sizeof number, 1, stdin) != 1) abort();
    return number;
}

static void write_number(int64_t number) { fwrite(&number, sizeof number, 1, stdout); }

/* The allocation ends with the last row, so that AddressSanitizer sees one byte too many. */
static matrix new_matrix(isize rows, isize columns) {
    uint8_t *data = malloc(rows ? rows * (columns + GAP) - GAP : 0);
    return (matrix){data, columns + GAP, rows, columns};
}

static matrix read_matrix(void) {
    isize rows = read_number();
    matrix m = new_matrix(rows, read_number());
    for (isize i = 0; i < m.rows; i++)
        if ((isize)fread(row_of(&m, i), 1, m.columns, stdin) != m.columns) abort();
    return m;
}

static void write_and_free(matrix m) {
    write_number(m.rows);
    write_number(m.columns);
    for (isize i = 0; i < m.rows; i++) fwrite(row_of(&m, i), 1, m.columns, stdout);
    free(m.data);
}

static void serve_row_reduce(const kernel *k) {
    matrix m = read_matrix();
    isize columns = read_number();
    isize *pivots = malloc(smaller(m.rows, columns) * sizeof *pivots);
    isize rank = gf_row_reduce(k, &m, columns, pivots);
    write_and_free(m);
    for (isize i = 0; i < rank; i++) write_number(pivots[i]);
    free(pivots);
}

static void serve_product(const kernel *k, bool hash) {
    matrix a = read_matrix(), b = read_matrix();
    matrix out = new_matrix(a.rows, hash ? DEGREE * b.rows : b.columns);
    if (!hash)
        gf_matmul(k, &out, &a, &b);
    else if (!gf_evaluate(k, &out, &a, &b))
        abort();
    write_and_free(out);
    free(a.data);
    free(b.data);
}

int main(int count, char **arguments) {
    const kernel *found[MAX_KERNELS], *k = NULL;
    for (int i = gf_init(found); count == 2 && i--;)
        if (!strcmp(found[i]->name, arguments[1])) k = found[i];
    if (!k) {
        fputs("this build has no such kernel\n", stderr);
        return 2;
    }
    for (int operation; (operation = getchar()) != EOF;) {
        if (operation == 'r')
            serve_row_reduce(k);
        else
            serve_product(k, operation == 'e');
    }
    return 0;
}
