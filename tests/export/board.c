/* A bare Cortex-M4 that prints the bits of the control for each reading in readings.h, through semihosting. */
#include <stdint.h>

#include "policy.h"
#include "readings.h"

enum { WRITE = 0x04, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 };
typedef union { uint32_t bits; float value; } word;

static void host(uintptr_t operation, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

__attribute__((noinline)) static void print_controls(void)
{
    for (unsigned k = 0; k < sizeof readings / sizeof *readings; k++) {
        float given[1 + policy_STATES], u[policy_INPUTS];
        for (int i = 0; i <= policy_STATES; i++) given[i] = ((word){.bits = readings[k][i]}).value;
        policy_control(given[0], given + 1, u);
        for (int j = 0; j < policy_INPUTS; j++) {
            char line[10];
            for (int d = 0; d < 8; d++) line[d] = "0123456789abcdef"[((word){.value = u[j]}).bits >> (28 - 4 * d) & 15];
            line[8] = '\n';
            line[9] = 0;
            host(WRITE, (uintptr_t)line);
        }
    }
}

void reset(void)
{
    *(volatile uint32_t *)0xe000ed88 |= 0xfu << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb; isb" ::: "memory");
    print_controls();
    host(EXIT, FINISHED);
}

static void fault(void) { host(EXIT, FAILED); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20000400, reset, fault, fault, /* a stack of 1 kB */
};
